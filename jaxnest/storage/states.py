"""A state in a file. Both functions work at the precision of the state, on NumPy arrays."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxnest.core.annealing import blank_annealing
from jaxnest.core.first import with_new_sampler
from jaxnest.core.rounds import with_prepared_sampler
from jaxnest.core.scouts import blank_scouting
from jaxnest.core.settings import Goals, Settings
from jaxnest.core.slots import Slots
from jaxnest.core.stages import blank_refinement
from jaxnest.core.state import (
    Front,
    Pending,
    Refinement,
    State,
    Tally,
    blank_pending,
    num_nested,
    used_part,
    with_room,
)
from jaxnest.geometry.chart import Chart, Traits
from jaxnest.geometry.space import Space
from jaxnest.geometry.torus import Seam
from jaxnest.model.memo import Memo
from jaxnest.numerics.staging import to_host
from jaxnest.results.evidence import Record, Rounds
from jaxnest.results.result import Result
from jaxnest.storage import members
from jaxnest.storage.archive import (
    PathLike,
    decode_tree,
    fields_by_name,
    named_fields,
    store_tree,
    write_archive,
)
from jaxnest.storage.fingerprint import mismatch
from jaxnest.storage.results import read_result, result_contents
from jaxnest.storage.samplers import describe_sampler


def _peaks_of(scouting: Any) -> Any:
    return scouting._replace(climbers=None, clock=None, top_of_neck=None, is_gauged=None)


def _proposal_of(refinement: Refinement) -> Any:
    """As format 1 has it. What came later is saved as scratch of its own."""
    return refinement.mixture._replace(space=None), refinement.seam.offset  # type: ignore[arg-type]


def write_state(
    path: PathLike, state: State, fingerprint: dict[str, Any] | None, so_far: Result | None = None
) -> None:
    (record, rounds), refinement = used_part(state), state.refinement
    arrays = {
        "seed": state.seed,
        **named_fields(members.GOALS, state.goals),
        **named_fields(members.TALLY, state.tally),
        **named_fields(members.RECORD, record),
        **named_fields(members.ROUNDS, rounds),
        **named_fields(members.FRONT, state.front),
        **named_fields(members.PENDING, state.pending),
    }
    scratch = {"sampler": jax.tree.leaves(state.sampler_state)}
    if refinement is not None:
        rows = slice(num_nested(state))
        used = refinement._replace(
            excess=refinement.excess[rows], past_excess=refinement.past_excess[rows]
        )
        arrays |= named_fields(members.REFINEMENT, used)
        arrays |= named_fields(members.SLOTS, refinement.slots)
        scratch["proposal"] = jax.tree.leaves(_proposal_of(refinement))
        scratch["straight"] = [refinement.mixture.space.straight]
        scratch["taper"] = jax.tree.leaves(refinement.mixture.space.taper)
        if len(refinement.seam.shear.there):
            scratch["shear"] = list(refinement.seam.shear)
        if refinement.screen is not None:
            scratch["screen"] = jax.tree.leaves(refinement.screen)
            scratch["feelers"] = jax.tree.leaves(refinement.feelers)
        if (scouting := state.scouting) is not None:
            scratch["peaks"] = jax.tree.leaves((_peaks_of(scouting), refinement.peak_weights))
            scratch["neck"] = [scouting.top_of_neck]
            scratch["gauged"] = [scouting.is_gauged]
            if scouting.clock >= 0:
                scratch["climbers"] = jax.tree.leaves((scouting.climbers, scouting.clock))
    if state.annealing is not None and state.annealing.begun_at > 0:
        scratch["annealing"] = jax.tree.leaves(state.annealing)
    for part, leaves in scratch.items():
        store_tree(leaves, f"scratch/{part}/", arrays)
    header = {
        "kind": "state",
        "precision": record.points.dtype.name,
        "sampler": describe_sampler(state.settings.sampler),
        "sizes": named_fields(members.SIZES, state.settings),
        "normal axes": np.flatnonzero(state.settings.chart.normal).tolist(),
        "model": fingerprint,
        "scratch": {
            part: {"layout": members.SCRATCH_LAYOUTS[part], "arrays": len(leaves)}
            for part, leaves in scratch.items()
        },
    }
    if state.memo is not None:
        arrays["memo/points"], arrays["memo/log_likelihood"], aux = state.memo
        header["aux"] = store_tree(aux, "memo/aux/", arrays)
    if so_far is not None:
        header[members.SO_FAR], columns = result_contents(so_far)
        arrays |= {f"{members.SO_FAR}/{name}": array for name, array in columns.items()}
    write_archive(path, header, arrays)


def read_result_so_far(header: dict[str, Any], arrays: dict[str, Any]) -> Result:
    prefix = f"{members.SO_FAR}/"
    own = {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
    return read_result(header[members.SO_FAR], own)


def _saved_scratch(part: str, header: dict[str, Any], arrays: dict[str, Any], like: Any) -> Any:
    """`like`, filled from the file; or False if that has another layout."""
    expected, structure = jax.tree.flatten(like)
    wanted = {"layout": members.SCRATCH_LAYOUTS[part], "arrays": len(expected)}
    if header["scratch"].get(part) != wanted:
        return False
    leaves = [arrays[f"scratch/{part}/{number}"] for number in range(len(expected))]
    if [leaf.shape for leaf in leaves] != [leaf.shape for leaf in expected]:
        return False
    return jax.tree.unflatten(structure, [a.astype(b.dtype) for a, b in zip(leaves, expected)])


def _saved_refinement(header: dict[str, Any], arrays: dict[str, Any], settings: Settings) -> Any:
    saved = blank_refinement(settings, np)._replace(**fields_by_name(members.REFINEMENT, arrays))
    saved = saved._replace(slots=Slots(**fields_by_name(members.SLOTS, arrays)))
    proposal = _saved_scratch("proposal", header, arrays, _proposal_of(saved))
    screen = saved.screen and _saved_scratch("screen", header, arrays, saved.screen)
    feelers = saved.feelers and _saved_scratch("feelers", header, arrays, saved.feelers)
    blank, had_taper = saved.mixture.space, "taper" in header["scratch"]
    taper = _saved_scratch("taper", header, arrays, blank.taper) if had_taper else None
    if proposal is not False:  # saved peaks and paths lie in the space of this seam
        shear = _saved_scratch("shear", header, arrays, saved.seam.shear) or saved.seam.shear
        (straight,) = _saved_scratch("straight", header, arrays, blank[:1]) or blank[:1]
        mixture = proposal[0]._replace(space=Space(straight, taper or blank.taper))
        saved = saved._replace(mixture=mixture, seam=Seam(shear, proposal[1]))
    # The draws so far count, and a new fit goes on.
    if any(part is False for part in (proposal, screen, feelers, taper)):
        return saved._replace(stage_is_open=np.zeros((), bool))  # type: ignore[arg-type]
    return saved._replace(screen=screen, feelers=feelers)


def _with_saved_finishes(state: State, header: dict[str, Any], arrays: dict[str, Any]) -> State:
    """Scouts and paths that are not in the file go out again, if they are still due."""
    if state.settings.anneals:
        # The result may have rested on them, so paths that cannot be read are due in any case.
        had_begun: Any = np.bool_("annealing" in header["scratch"])
        blank = blank_annealing(state.settings, np)._replace(
            is_due=had_begun, begun_at=state.tally.num_evals * had_begun
        )
        state = replace(
            state, annealing=_saved_scratch("annealing", header, arrays, blank) or blank
        )
    if not state.settings.scouts:
        return state
    assert state.refinement is not None
    scouting, weights = blank_scouting(state.settings, np), state.refinement.peak_weights
    wave = scouting.climbers, scouting.clock
    climbers, clock = _saved_scratch("climbers", header, arrays, wave) or wave
    top = _saved_scratch("neck", header, arrays, [scouting.top_of_neck]) or [scouting.top_of_neck]
    gauged = _saved_scratch("gauged", header, arrays, [scouting.is_gauged]) or [scouting.is_gauged]
    found = _peaks_of(scouting), weights
    scouting, weights = _saved_scratch("peaks", header, arrays, found) or found
    return replace(
        state,
        scouting=scouting._replace(
            climbers=climbers, clock=clock, top_of_neck=top[0], is_gauged=gauged[0]
        ),
        refinement=state.refinement._replace(peak_weights=weights),
    )


def read_state(
    path: PathLike,
    header: dict[str, Any],
    arrays: dict[str, Any],
    sampler: Any,
    traits: Traits,
) -> State:
    sizes = fields_by_name(members.SIZES, header["sizes"])
    normal = tuple(axis in header.get("normal axes", ()) for axis in range(len(traits.periodic)))
    if any(normal) and normal != traits.normal:
        raise mismatch(path, "the model differs in its prior")
    settings = Settings(
        sampler=sampler,
        chart=Chart(traits.periodic, normal),
        has_gradient=traits.has_gradient,
        is_python=traits.is_python,
        is_factor=traits.is_factor,
        devices=None,
        **sizes,
    )
    record = Record(**fields_by_name(members.RECORD, arrays))
    if record.points.shape[1] != settings.ndim:
        raise mismatch(path, "the model differs in its number of parameters")
    state = State(
        settings=settings,
        seed=arrays["seed"],
        goals=Goals(**fields_by_name(members.GOALS, arrays)),
        tally=Tally(**fields_by_name(members.TALLY, arrays)),
        front=Front(**fields_by_name(members.FRONT, arrays)),
        record=record,
        rounds=Rounds(**fields_by_name(members.ROUNDS, arrays)),
        pending=Pending(**fields_by_name(members.PENDING, arrays)),
        sampler_state=None,
        refinement=_saved_refinement(header, arrays, settings) if settings.num_slots else None,
        scouting=None,
        annealing=None,
    )
    state = _with_saved_finishes(state, header, arrays)
    state = with_new_sampler(with_room(state, settings.max_samples))
    if "memo/points" in arrays:
        memo = Memo(
            points=arrays["memo/points"],
            log_likelihood=arrays["memo/log_likelihood"],
            aux=decode_tree(header["aux"], arrays.__getitem__),
        )
        state = replace(state, memo=memo)
    sampler_state = _saved_scratch("sampler", header, arrays, state.sampler_state)
    if sampler_state is not False:
        return replace(state, sampler_state=sampler_state)
    if not header["sampler"]["built_in"]:
        raise mismatch(path, "the state of its sampler has another form")
    # The round under way starts again: its points came from a region that is gone.
    restarted = replace(state, pending=blank_pending(settings, np))
    return to_host(with_prepared_sampler(restarted, np.True_))
