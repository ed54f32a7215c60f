"""A Python likelihood as the host driver calls it: directly, with no callback."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress, product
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
    describe_points,
    trace_factor,
    trace_model,
)
from jaxnest.model.memo import Notebook, join_rows
from jaxnest.model.model import Model, periodic_axes, prior_is_valid
from jaxnest.model.python import is_python, python_parts
from jaxnest.model.traced_prior import Description, trace_prior
from jaxnest.numerics.arrays import float_dtype, map_used_rows
from jaxnest.numerics.kernels import without_options
from jaxnest.numerics.staging import fetch, is_traced, to_host

# A parameter whose floats lie this many standard deviations apart is looked at more closely.
_COARSE = 0.01
_GROWING_STEPS, _FEW_FLOATS = 8.0 ** np.arange(-17, 0), 16


class PythonEvaluator:
    """An `Evaluator`. Build it under the caller's own settings, which the functions then see."""

    is_python = skips_padding = True

    def __init__(self, model: Model) -> None:
        self.likelihood = python_parts(model)
        self.traits = Traits(
            periodic_axes(model), model._normal_axes, has_gradient=False, is_python=True
        )
        self.notebook = Notebook() if self.likelihood.has_aux else None
        self._x64, self._errors = float_dtype() == np.float64, np.geterr()
        with jax.enable_x64(True):
            self._prior = None if self.likelihood.transform else trace_prior(model)
            self.prior_is_valid: Any = fetch(prior_is_valid(model))
            self.factor = trace_factor(model)

    @property
    def closes_over_tracers(self) -> bool:
        return is_traced(self._prior)

    @contextmanager
    def _callers_settings(self) -> Iterator[None]:
        with jax.enable_x64(self._x64), np.errstate(**self._errors), without_options():
            yield

    def _inputs(self, points: Any, spread: Spread) -> Description:
        """A Python transform is part of the likelihood, so then the points stand for themselves."""
        if self._prior is None:
            return Description(points, log_density=None, log_factor=None)
        with jax.enable_x64(True):
            return to_host(describe_points(self._prior, points.astype(float), spread))

    def _evaluate(
        self, inputs: Description, is_wanted: np.ndarray, spread: Spread
    ) -> tuple[np.ndarray, list[Any]]:
        factor: Any = 0.0 if inputs.log_factor is None else inputs.log_factor
        request = inputs.params, is_wanted & (factor > -np.inf)
        size, values, each = spread.batch_size or len(is_wanted), [], []
        with self._callers_settings():
            for first in range(0, len(is_wanted), size):
                batch = jax.tree.map(itemgetter(slice(first, first + size)), request)
                part, aux = self.likelihood.of_batch(*batch)
                values.append(part)
                each += aux
        return np.where(factor == -np.inf, factor, np.concatenate(values) + factor), each

    def log_likelihoods(self, points: Any, spread: Spread) -> Any:
        points = fetch(points)
        is_wanted = ~np.isnan(points[:, 0])
        inputs = self._inputs(np.where(is_wanted[:, None], points, 0.5), spread)
        values, each = self._evaluate(inputs, is_wanted, spread)
        values = values.astype(points.dtype)
        if self.notebook is not None:
            self.notebook.note(points[is_wanted], values[is_wanted], compress(each, is_wanted))
        return values

    def with_gradients(self, points: Any, spread: Spread) -> tuple[Any, Any]:
        normal = self.traits.normal if spread.is_native else ()
        return by_differences(lambda moved: self.log_likelihoods(moved, spread), points, normal)

    def _moved_visibly(self, points: Any, neighbours: Any) -> Any:
        """A Python transform has no gradient to tell rounding from a grid of its own. So steps
        grow, and one is taken if it moves each parameter by a few floats at most.
        """
        transform, pool = self.likelihood.transform, self.likelihood.pool.value
        assert transform is not None

        def parameters(at: Any) -> np.ndarray:
            with self._callers_settings():
                leaves = jax.tree.leaves(transform.of_batch(at, pool))
            return np.hstack([leaf.reshape(len(at), -1) for leaf in leaves]).astype(float)

        here, moved = parameters(points), neighbours.copy()
        spacing = np.spacing(abs(here))
        if not (coarse := spacing.max(axis=0) > _COARSE * here.std(axis=0)).any():
            return neighbours
        inwards, is_open = np.where(points < 0.5, 1, -1), np.ones(len(points), bool)
        for axis, step in product(range(points.shape[1]), _GROWING_STEPS):
            if is_open.any():
                trial = points.copy()
                trial[:, axis] += step * inwards[:, axis]
                floats = abs(parameters(trial) - here) / spacing
                is_visible = is_open & (floats[:, coarse] > 0).any(axis=1)
                is_visible &= (floats <= _FEW_FLOATS).all(axis=1)
                moved[is_visible], is_open = trial[is_visible], is_open & ~is_visible
        return moved

    def nudged_log_likelihoods(self, points: Array, neighbours: Array, spread: Spread) -> Any:
        if self._prior is None:
            inputs = self._inputs(self._moved_visibly(fetch(points), fetch(neighbours)), spread)
        else:
            here, inputs = (self._inputs(each, spread) for each in (points, neighbours))
            params = self._prior.nudge(here.params, inputs.params, self._prior.is_elementwise)
            inputs = inputs._replace(params=params)
        return self._evaluate(inputs, np.ones(len(points), bool), spread)[0].astype(points.dtype)

    def describe(
        self, points: Any, num_used: Array, block: int, spread: Spread, is_final: bool = True
    ) -> Description:
        if transform := self.likelihood.transform:
            block = spread.batch_size or len(points)
            pool = self.likelihood.pool.value if is_final else None
            with self._callers_settings():
                parts = np.split(points, range(block, len(points), block))
                params = join_rows([transform.of_batch(part, pool) for part in parts])
            described = Description(params, log_density=None, log_factor=None)
        else:
            described = map_used_rows(lambda x: self._inputs(x, spread), points, num_used, block)
        if self.notebook is None or not is_final:
            return described
        # Only a state that was begun under a trace, or without has_aux, has such points.
        if (unseen := self.notebook.lacks(points)).any():
            self.log_likelihoods(points[unseen], spread)
        return described._replace(aux=self.notebook.look_up(points))


def evaluator_for(model: Model) -> TracedModel | PythonEvaluator:
    """For use outside a trace."""
    return PythonEvaluator(model) if is_python(model) else trace_model(model)
