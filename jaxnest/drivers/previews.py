"""The result so far, which a checkpoint holds so that it can be read without its model."""

from dataclasses import replace
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jaxnest.core.finish import ask_last, tell_last
from jaxnest.core.state import State
from jaxnest.drivers.ends import spread_of, with_description
from jaxnest.drivers.host import HostDriver, narrowed
from jaxnest.model.memo import join_rows
from jaxnest.results.result import Result
from jaxnest.results.reweighting import normalised


class Previewer:
    """It never calls the likelihood, and maps each point through the prior once."""

    def __init__(self, driver: HostDriver, state: State) -> None:
        self._model, self._of_factor = driver.model, driver.normalisation(state, np.inf)
        self._rows: dict[bytes, int] = {}
        self._described: list[Any] = []

    def _describe(self, points: Any, state: State) -> Any:
        keys = [point.tobytes() for point in points]
        new = {key: index for index, key in enumerate(keys) if key not in self._rows}
        parts, rows, settings = self._described, dict(self._rows), state.settings
        if new:
            first = len(jax.tree.leaves(parts)[0]) if parts else 0
            rows.update(zip(new, range(first, first + len(new))))
            unseen, count = points[list(new.values())], np.int32(len(new))
            added = self._model.describe(unseen, count, settings.block, spread_of(settings), False)  # type: ignore[arg-type]
            parts = [*parts, added]
        described = jax.tree.map(itemgetter([rows[key] for key in keys]), join_rows(parts))
        self._rows, self._described = {key: row for row, key in enumerate(keys)}, [described]
        return described

    def __call__(self, state: State) -> Result | None:
        posterior, probes = ask_last(state)
        result = narrowed(tell_last(state, posterior, probes, probes.log_likelihood))
        try:
            described = self._describe(result.samples, state)
        except Exception:  # the state is being saved because the user's transform fails
            return None
        result = replace(result, num_evals=state.num_evals, _trail=None)
        return normalised(with_description(result, described), self._of_factor)
