"""Whether the floats are fine enough for the posterior that was found."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxnest.core.settings import NUM_PROBES
from jaxnest.numerics.arrays import clip_to_cube, rows, systematic_indices
from jaxnest.numerics.normal import Flags
from jaxnest.numerics.staging import array_module, fetch

# The floats are too coarse if one of them moves ln L by this much, at this share of the probes.
_COARSE_STEP, _COARSE_SHARE = 0.25, 0.25
# Or if those near ln L itself lie this far apart: its rounding then reshapes the posterior.
_LARGEST_SPACING = 0.5
# Live points that span fewer floats than this can shrink no further.
_PINNED_FLOATS = 16


class Probes(NamedTuple):
    """Posterior samples, each with a neighbour one float away on every axis."""

    points: Array
    neighbours: Array
    log_likelihood: Array


def ask_probes(points: Array, log_likelihood: Array, weights: Array, normal: Flags) -> Probes:
    chosen = systematic_indices(0.5, weights, NUM_PROBES)
    here = rows(points, chosen)
    towards = np.random.default_rng(0).integers(2, size=here.shape).astype(here.dtype)
    xp = array_module(here)
    neighbours = xp.nextafter(here, towards)
    return Probes(
        points=here,
        neighbours=xp.where(np.array(normal), neighbours, clip_to_cube(neighbours)),
        log_likelihood=rows(log_likelihood, chosen),
    )


def rounding_variance(spacing: Any) -> Any:
    """Of ln Z, where the floats near ln L lie this far apart."""
    return (spacing / 3) ** 2


def tell_probes(probes: Probes, values: Array, normal: Flags) -> tuple[Array, Array]:
    """Whether rounding has spoilt the run, and the variance that it adds to ln Z if it has not."""
    xp, limits = array_module(probes.points), np.finfo(probes.points.dtype)
    steps = xp.abs(fetch(values) - probes.log_likelihood)
    spacing = limits.eps * xp.mean(xp.abs(probes.log_likelihood))
    # The last float below 1 misplaces the face, which matters to a posterior that leans on it.
    face = xp.sum(xp.where(np.array(normal), 0, limits.epsneg / xp.mean(1 - probes.points, axis=0)))
    coarse = xp.mean(~(steps < _COARSE_STEP)) > _COARSE_SHARE
    # Noise in the points averages out of their weights only to first order.
    bias = xp.mean(xp.fmin(steps, _COARSE_STEP) ** 2)
    return coarse | (spacing > _LARGEST_SPACING), rounding_variance(spacing) + face**2 + bias**2


def is_pinned(live: Array) -> Array:
    """Whether the live points have shrunk to a few floats on some axis."""
    spacing = np.finfo(live.dtype).eps * abs(live).max(axis=0)
    return (live.max(axis=0) - live.min(axis=0) < _PINNED_FLOATS * spacing).any()
