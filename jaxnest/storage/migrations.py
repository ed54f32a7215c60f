"""Files of earlier formats, in the terms of the present one."""

from typing import Any

import numpy as np

from jaxnest.core.settings import default_room
from jaxnest.model.model import Model
from jaxnest.model.priors.mapping import is_closed, takes_normal

Contents = tuple[dict[str, Any], dict[str, np.ndarray]]

# Version 1 named each array by its path in the state. A path not listed keeps its last part.
_GROUPS_OF_1 = {
    "goals": "goals/",
    "tally": "counts/",
    "record": "population/0/samples/",
    "rounds": "population/0/rounds/",
    "front": "population/0/",
    "pending": "population/0/pending/",
    "refinement": "importance/",
}
_NAMES_OF_1 = {
    "goals.target_error": "error",
    "goals.target_ess": "ess",
    "goals.max_evals": "evaluations",
    "tally.num_evals": "evaluations",
    "tally.num_nan": "nan",
    "record.born": "birth_round",
    "record.died": "death_round",
    "rounds.measured": "is_measured",
    "rounds.num_dead": "dead",
    "front.num_dead": "dead",
    "front.labels": "live_labels",
    "front.explored": "is_explored",
    "pending.filled": "count",
    "refinement.num_draws": "draws",
    "refinement.finished": "is_finished",
    "refinement.stage_start": "stage/start",
    "refinement.stage_end": "stage/end",
    "refinement.stage_is_open": "stage/is_open",
    "refinement.log_cap": "stage/log_cap",
    "refinement.points": "slots/points",
    "refinement.log_likelihood": "slots/log_likelihood",
    "refinement.weights": "slots/weights",
    "refinement.squared_weights": "slots/squared_weights",
    "refinement.excess": "samples/excess",
    "refinement.past_excess": "samples/past_excess",
}
_SCRATCH_OF_1 = {
    "sampler": ("sampler_state",),
    "proposal": ("refinement.mixture", "refinement.seam"),
}


def _state_from_1(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    renamed, scratch = {"seed": arrays.pop("seed")}, {}
    for part, prefixes in _SCRATCH_OF_1.items():
        leaves = [arrays.pop(name) for name in list(arrays) if name.startswith(prefixes)]
        renamed |= {f"scratch/{part}/{number}": leaf for number, leaf in enumerate(leaves)}
        scratch[part] = {"layout": 1, "arrays": len(leaves)}
    for name, array in arrays.items():
        group, _, field = name.partition(".")
        renamed[_GROUPS_OF_1[group] + _NAMES_OF_1.get(name, field)] = array
    # Version 1 knew no lineages, and kept the excess only of the odd rows, which it held out.
    renamed["population/0/samples/founder"] = np.arange(len(arrays["record.born"]), dtype=np.int32)
    num_pending = len(arrays["pending.points"])
    batch_rows = np.arange(num_pending, dtype=np.int32) % header["settings"]["round_size"]
    renamed["population/0/pending/batch_row"] = batch_rows
    for name in {"importance/samples/excess", "importance/samples/past_excess"} & renamed.keys():
        renamed[name] = np.stack([np.zeros_like(renamed[name]), renamed[name]], axis=1).ravel()
    old, ndim = header["settings"], arrays["record.points"].shape[1]
    sizes = {
        "live points": old["num_live"],
        "round size": old["round_size"],
        "room": old["max_samples"],
        "room may grow": old["max_samples"]
        == default_room(ndim, old["num_live"], old["round_size"]),
        "live points may grow": False,
        "slots": old["num_slots"],
        "batch size": old["batch_size"],
    }
    return {**header, "sizes": sizes, "scratch": scratch}, renamed


def _completed_state(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    evaluations, zero = arrays["counts/evaluations"], np.zeros_like(arrays["population/0/best"])
    return {
        "counts/padding": np.zeros_like(evaluations),
        "counts/gradients": np.zeros_like(evaluations),
        "population/0/has_walked": np.asarray(~arrays["population/0/rounds/is_measured"].all()),
        "population/0/summit": np.full_like(zero, -np.inf),
        "population/0/is_reopened": np.zeros((), bool),
        "population/0/has_lesser_hill": np.zeros((), bool),
        "population/0/begun_at": np.zeros_like(evaluations),
        "population/0/explored_at": np.asarray(evaluations - arrays.get("importance/draws", 0)),
        "population/0/thinned/rows": np.zeros_like(evaluations),
        "population/0/thinned/variance": zero,
        "importance/log_unit": zero,
        "importance/past/log_z": zero,
        "importance/past/variance": np.full_like(zero, np.inf),
        "importance/cut_off": zero,
        "importance/rare_squares": zero,
        "importance/heavy/sum": zero,
        "importance/heavy/foreseen": np.full_like(zero, np.inf),
        "importance/lost_share": zero,
        "importance/blind/draws": zero,
        "importance/blind/paths": zero,
        "importance/earlier/log_z": zero,
        "importance/earlier/variance": np.full_like(zero, np.inf),
        **arrays,
    }


def _completed_result(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    unknown = np.full_like(arrays["checks.max_weight"], np.nan)
    none = np.zeros_like(arrays["num_evals"])
    return {"checks.kinship": unknown, "checks.unseen": unknown, "num_gradients": none, **arrays}


def coarse_axes_of_format_1(model: Model) -> np.ndarray:
    """Those that may have a gamma or beta quantile."""
    parts = model._distributions
    is_exact = [takes_normal(d) and is_closed(d) and not d._tabulated for d in parts]
    return np.flatnonzero(~np.repeat(is_exact, [d.ndim for d in parts]) & model._normal_axes)


def migrated(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """With a value for each member that the file is too old to have."""
    if header["kind"] != "state":
        return header, _completed_result(arrays)
    if header["version"] == 1:
        header, arrays = _state_from_1(header, arrays)
    return {**header, "sizes": {"frugal": False, **header["sizes"]}}, _completed_state(arrays)
