"""Widening the scouts' peaks to where their mass lies.

Climbers learn the curvature at the very top. In many dimensions the mass lies far below it, so
tails that are only a little heavier than a Gaussian's leave Laplace's approximation many nats short
of it, and its draws with hardly any of it.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np
from jax import Array

from jaxnest.core.paths import Candidates
from jaxnest.core.settings import NUM_GAUGED_RADII, NUM_GAUGED_RAYS, Cost
from jaxnest.core.state import State, eval_limit
from jaxnest.core.task import OneBatch, count_values
from jaxnest.geometry.ellipsoids import Ellipsoid
from jaxnest.geometry.peaks import Peaks
from jaxnest.numerics.normal import in_support, log_normal_density
from jaxnest.numerics.staging import array_module, to_host

# From one shell to the next. The second has the peak's own radius, and the last four times that.
_LOG_STEP = math.log(1.2)


def on_shells(shapes: Ellipsoid) -> Array:
    """By peak, radius and ray. The rays come in opposite pairs, so that a skew cancels."""
    ndim = shapes.centre.shape[1]
    signs = np.random.default_rng(0).choice([-1, 1], (NUM_GAUGED_RAYS // 2, ndim))
    rays = np.concatenate([signs, -signs]).astype(shapes.centre.dtype)
    offsets = (rays[:, :, None] * shapes.axes[:, None]).sum(axis=2)
    radii = np.exp(_LOG_STEP * np.arange(-1, NUM_GAUGED_RADII - 1)).astype(rays.dtype)
    return shapes.centre[:, None, None] + radii[:, None, None] * offsets[:, None]


def widened(peaks: Peaks, log_densities: Array) -> Peaks:
    """From those `on_shells`. Each goes out to the first shell that holds more than the next.

    The mean of the log density rates a shell, so one ray that meets another hill widens nothing.
    """
    xp, ndim, dtype = array_module(log_densities), peaks.shape.centre.shape[1], peaks.height.dtype
    steps = np.arange(-1, NUM_GAUGED_RADII - 1, dtype=dtype)
    masses = xp.fmax(log_densities.mean(axis=2) + ndim * _LOG_STEP * steps, -np.inf)
    top = xp.maximum(xp.argmin(masses[:, 1:] > masses[:, :-1], axis=1), 1)
    top = xp.where((masses[:, 1:] > masses[:, :-1]).all(axis=1), NUM_GAUGED_RADII - 2, top)
    below, at, above = xp.take_along_axis(masses, top[:, None] + np.arange(-1, 2), axis=1).T
    shift = xp.clip((above - below) / (2 * xp.abs(2 * at - above - below)), -0.5, 0.5)
    log_factor = (_LOG_STEP * (top - 1 + shift)).astype(dtype)
    log_det = xp.log(xp.abs(xp.diagonal(peaks.shape.axes, axis1=1, axis2=2))).sum(axis=1)
    log_mass = (
        at + shift * (above - below) / 4 + log_det + ndim / 2 * math.log(2 * math.pi * math.e)
    )
    gains = (log_factor > 0) & (log_mass > peaks.log_mass)
    factor = xp.exp(xp.where(gains, log_factor, 0))
    return peaks._replace(
        shape=peaks.shape.scaled(factor[:, None, None]),
        log_mass=xp.where(gains, log_mass, peaks.log_mass).astype(dtype),
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gauging(OneBatch):
    """The `Task` of that."""

    request: Candidates
    log_prior: Array
    """By peak, radius and ray."""
    values: Array

    @classmethod
    def begin(cls, state: State) -> Self:
        settings, refinement = state.settings, state.refinement
        assert state.scouting is not None and refinement is not None
        peaks, xp = to_host(state.scouting.peaks), array_module(state.num_evals)
        shells = on_shells(peaks.shape)
        points = settings.chart.from_normal(shells.reshape(-1, settings.ndim), refinement.seam)
        is_used = xp.repeat(peaks.height > -np.inf, NUM_GAUGED_RADII * NUM_GAUGED_RAYS)
        valid = is_used & in_support(points, settings.chart.normal)
        return cls(
            cost=Cost(settings.cost(len(points))),
            block=settings.refine_batch,
            eval_limit=eval_limit(state),
            tally=state.tally,
            request=Candidates(xp.where(valid[:, None], points, 0.5), valid),
            log_prior=log_normal_density(shells),
            values=xp.zeros_like(points[:, 0]),
            is_told=xp.zeros((), bool),
        )

    def ask(self) -> tuple[Self, Candidates]:
        return self, self.request

    def tell(self, request: Candidates, answer: Array) -> Self:
        tally, values = count_values(self.tally, answer, request.valid, self.cost, explores=True)
        return replace(self, tally=tally, values=values, is_told=~self.is_told)

    def end(self, state: State) -> State:
        assert state.scouting is not None
        values = array_module(self.values).where(self.is_told, self.values, -np.inf)
        peaks = widened(
            to_host(state.scouting.peaks), values.reshape(self.log_prior.shape) + self.log_prior
        )
        scouting = state.scouting._replace(peaks=peaks, is_gauged=self.is_told)
        return replace(state, tally=self.tally, scouting=scouting)
