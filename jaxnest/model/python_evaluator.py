"""A Python likelihood as the host driver calls it: directly, with no callback."""

from collections.abc import Iterator
from contextlib import contextmanager
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnest.geometry.chart import Traits
from jaxnest.model.differences import by_differences
from jaxnest.model.evaluation import (
    Spread,
    TracedModel,
    trace_model,
    trace_prior,
    transform_points,
)
from jaxnest.model.memo import Notebook
from jaxnest.model.model import Model, periodic_axes, prior_is_valid
from jaxnest.model.python import is_python, python_parts
from jaxnest.numerics.arrays import float_dtype, map_used_rows
from jaxnest.numerics.kernels import kernel_mode
from jaxnest.numerics.staging import fetch, is_traced, to_host


class PythonEvaluator:
    """An `Evaluator`. Build it under the caller's own settings, which the functions then see."""

    def __init__(self, model: Model) -> None:
        self.likelihood = python_parts(model)
        self.traits = Traits(periodic_axes(model), model._normal_axes, has_gradient=False)
        self.notebook = Notebook() if self.likelihood.has_aux else None
        self._x64, self._errors = float_dtype() == np.float64, np.geterr()
        with jax.enable_x64(True):
            self._prior = None if self.likelihood.transform else trace_prior(model)
            self.prior_is_valid: Any = fetch(prior_is_valid(model))

    @property
    def closes_over_tracers(self) -> bool:
        return is_traced(self._prior)

    @contextmanager
    def _callers_settings(self) -> Iterator[None]:
        with jax.enable_x64(self._x64), np.errstate(**self._errors), kernel_mode(options=()):
            yield

    def _inputs(self, points: Any, spread: Spread) -> Any:
        if self._prior is None:
            return points
        with jax.enable_x64(True):
            return to_host(transform_points(self._prior, points.astype(float), spread))

    def _evaluate(self, inputs: Any, count: int, spread: Spread) -> tuple[np.ndarray, list[Any]]:
        size, values, each = spread.batch_size or count, [], []
        with self._callers_settings():
            for first in range(0, count, size):
                batch = jax.tree.map(itemgetter(slice(first, first + size)), inputs)
                part, aux = self.likelihood.of_batch(batch)
                values.append(part)
                each += aux
        return np.concatenate(values), each

    def log_likelihoods(self, points: Any, spread: Spread) -> Any:
        points = fetch(points)
        values, each = self._evaluate(self._inputs(points, spread), len(points), spread)
        values = values.astype(points.dtype)
        if self.notebook is not None:
            self.notebook.note(points, values, each)
        return values

    def with_gradients(self, points: Any, spread: Spread) -> tuple[Any, Any]:
        normal = self.traits.normal if spread.is_native else ()
        return by_differences(lambda moved: self.log_likelihoods(moved, spread), points, normal)

    def nudged_log_likelihoods(self, points: Array, neighbours: Array, spread: Spread) -> Any:
        inputs = self._inputs(neighbours, spread)
        if self._prior is not None:
            inputs = self._prior.nudge(self._inputs(points, spread), inputs)
        return self._evaluate(inputs, len(points), spread)[0].astype(points.dtype)

    def describe(self, points: Any, num_used: Array, block: int, spread: Spread) -> tuple:
        if transform := self.likelihood.transform:
            block, pool = spread.batch_size or len(points), self.likelihood.pool.value
            with self._callers_settings():
                parts = np.split(points, range(block, len(points), block))
                params = np.concatenate([transform.of_batch(part, pool) for part in parts])
        else:
            params = map_used_rows(lambda part: self._inputs(part, spread), points, num_used, block)
        if self.notebook is None:
            return params, None
        # Only a state that was begun under a trace, or without has_aux, has such points.
        if (unseen := self.notebook.lacks(points)).any():
            self.log_likelihoods(points[unseen], spread)
        return params, self.notebook.look_up(points)


def evaluator_for(model: Model) -> TracedModel | PythonEvaluator:
    """For use outside a trace."""
    return PythonEvaluator(model) if is_python(model) else trace_model(model)
