"""Saving a run as it goes, and picking it up again with the same or higher limits."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnest.core.settings import check_budget, check_devices, configure
from jaxnest.core.state import State, with_room
from jaxnest.drivers.memory import check_run_fits, with_modest_room
from jaxnest.drivers.processes import check_in_step
from jaxnest.model.model import Model
from jaxnest.numerics.randomness import seed_words
from jaxnest.numerics.validation import whole_number
from jaxnest.results.result import Result
from jaxnest.storage.archive import PathLike, read_archive
from jaxnest.storage.files import load_state
from jaxnest.storage.fingerprint import mismatch
from jaxnest.storage.states import write_state

_CHECKPOINT_SECONDS = 1.0
# Saving takes at most about this share of the time.
_CHECKPOINT_SHARE = 0.05


class Saver:
    def __init__(
        self, path: PathLike, fingerprint: dict[str, Any], preview: Callable[[State], Result | None]
    ) -> None:
        self._path, self._fingerprint, self._preview, self._due = path, fingerprint, preview, 0.0

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, get_state: Callable[[], State]) -> None:
        began = time.monotonic()
        state = get_state()
        write_state(self._path, state, self._fingerprint, self._preview(state))
        ended = time.monotonic()
        self._due = ended + max(_CHECKPOINT_SECONDS, (ended - began) / _CHECKPOINT_SHARE)


def with_limits(state: State, evaluator: Any, max_evals: Any, max_samples: Any) -> State:
    if max_evals is not None:
        budget = check_budget(max_evals, state.settings)
        state = replace(state, goals=state.goals._replace(max_evals=budget))
    if max_samples is None:
        return state
    max_samples = whole_number("max_samples", max_samples, state.settings.max_samples)
    check_run_fits(evaluator, replace(state.settings, max_samples=max_samples))
    return with_room(replace(state, settings=replace(state.settings, may_grow=False)), max_samples)


def load_checkpoint(
    path: PathLike, key: Array, model: Model, evaluator: Any, options: dict[str, Any]
) -> State | None:
    """The saved state of this very run. Only its limits and its use of memory may differ."""
    devices = None if options.get("devices") is None else check_devices(options["devices"])
    if not Path(path).expanduser().exists():
        if not (folder := Path(path).expanduser().resolve().parent).is_dir():
            raise FileNotFoundError(
                f"Cannot save in {folder}: the checkpoint's folder does not exist. Create it first."
            )
        check_in_step(0, devices)
        return None
    header, arrays = read_archive(path)
    if header["kind"] != "state":
        raise mismatch(path, "it holds a result, not a checkpoint")
    with jax.enable_x64(header["precision"] == "float64"):
        settings, goals = configure(evaluator.traits, options)
    state = load_state(path, header, arrays, model, evaluator, settings.sampler)
    check_in_step(int(state.num_evals), devices)
    if settings.may_add_live_points and state.settings.may_add_live_points:
        sizes = ("num_live", "round_size", "num_slots")
        settings = replace(settings, **{name: getattr(state.settings, name) for name in sizes})
    if options.get("frugal") is None:  # the default of the release that began the run
        settings = replace(settings, is_frugal=state.settings.is_frugal)
    saved, asked = (
        {
            **vars(shapes),
            **aims._asdict(),
            "refine": shapes.num_slots > 0,
            "frugal": shapes.is_frugal,
        }
        for shapes, aims in ((state.settings, state.goals), (settings, goals))
    )
    for name in (
        "num_live",
        "round_size",
        "tolerance",
        "target_error",
        "target_ess",
        "refine",
        "frugal",
    ):
        if saved[name] != asked[name]:
            raise mismatch(path, f"its {name} is {saved[name]:g}, not {asked[name]:g}")
    if not np.array_equal(state.seed, seed_words(key)):
        raise mismatch(path, "it was started from another key")
    room = max(with_modest_room(settings).max_samples, saved["max_samples"])
    settings = replace(settings, max_samples=room, chart=state.settings.chart)
    with jax.enable_x64(header["precision"] == "float64"):
        check_run_fits(evaluator, settings)
    return with_room(replace(state, settings=settings, goals=goals), settings.max_samples)
