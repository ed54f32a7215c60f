"""Whether the floats are fine enough for the posterior that was found."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxnest.core.settings import NUM_PROBES
from jaxnest.numerics.arrays import clip_to_cube, rows, systematic_indices
from jaxnest.numerics.normal import Flags, to_normal
from jaxnest.numerics.staging import array_module, fetch

# The floats are too coarse if one of them moves ln L by this much, at this share of the probes.
_COARSE_STEP, _COARSE_SHARE = 0.25, 0.25
# Or if those near ln L itself lie this far apart: its rounding then reshapes the posterior.
_LARGEST_SPACING = 0.5
# Or if their uneven use, the ripple, leaves this error in ln Z: more live points would not mend it.
_LARGEST_RIPPLE = 0.04
# The ripple of a peak n floats wide at a normal z < 0, in units of z² / n^1.5. Measured on grids.
_RIPPLE = 0.6
# So many probes in sorted order span about this share of a peak's standard deviation.
_WINDOW, _WINDOW_WIDTH = NUM_PROBES // 8, 0.4
# Each probe is the middle one in ln L of so many samples. Steps grow with the depth, so probes at
# even depths give their mean with less noise.
_CHOICE = 16
# Live points that span fewer floats than this can shrink no further.
_PINNED_FLOATS = 16


class Probes(NamedTuple):
    """Posterior samples, each with a neighbour one float away on every axis."""

    points: Array
    neighbours: Array
    log_likelihood: Array


def ask_probes(points: Array, log_likelihood: Array, weights: Array, normal: Flags) -> Probes:
    xp, many = array_module(points), systematic_indices(0.5, weights, _CHOICE * NUM_PROBES)
    order = xp.argsort(rows(log_likelihood, many), stable=True)
    chosen = rows(many, order[_CHOICE // 2 :: _CHOICE])
    here = rows(points, chosen)
    towards = np.random.default_rng(0).integers(2, size=here.shape).astype(here.dtype)
    neighbours = xp.nextafter(here, towards)
    return Probes(
        points=here,
        neighbours=xp.where(np.array(normal), neighbours, clip_to_cube(neighbours)),
        log_likelihood=rows(log_likelihood, chosen),
    )


def rounding_variance(spacing: Any) -> Any:
    """Of ln Z, where the floats near ln L lie this far apart."""
    return (spacing / 3) ** 2


def _ripple_variance(points: Array, mean_square_step: Array, normal: Flags) -> Array:
    """Draws reach the unit interval from a normal, whose floats are the coarser ones near 0. They
    then lie unevenly, which does not average out over a narrow peak.

    Both the probes' spread and their steps must show that it is narrow. Repeated samples can mimic
    that in the first, and a noisy ln L in the second.
    """
    xp, uniform = array_module(points), ~np.array(normal)
    ordered = xp.sort(points[:, uniform], axis=0)
    middle = ordered[_WINDOW // 2 : -_WINDOW // 2]
    spacing = middle - xp.nextafter(middle, 0)
    span = xp.maximum(ordered[_WINDOW:] - ordered[:-_WINDOW], spacing)
    square_steps = xp.fmin((_WINDOW_WIDTH * spacing / span) ** 2, mean_square_step)
    z = xp.minimum(to_normal(middle, (True,) * middle.shape[1]), 0)
    return xp.sum(xp.mean((_RIPPLE * z**2) ** 2 * square_steps**1.5, axis=0))


def tell_probes(probes: Probes, values: Array, normal: Flags) -> tuple[Array, Array]:
    """Whether rounding has spoilt the run, and the variance that it adds to ln Z if it has not."""
    xp, limits = array_module(probes.points), np.finfo(probes.points.dtype)
    steps = xp.abs(fetch(values) - probes.log_likelihood)
    spacing = limits.eps * xp.mean(xp.abs(probes.log_likelihood))
    # The last float below 1 misplaces the face, which matters to a posterior that leans on it.
    face = xp.sum(xp.where(np.array(normal), 0, limits.epsneg / xp.mean(1 - probes.points, axis=0)))
    coarse = xp.mean(~(steps < _COARSE_STEP)) > _COARSE_SHARE
    # Noise in the points averages out of their weights only to first order. Half of this would
    # cover that, but not the uneven rounding of the maps from the normal to the parameters.
    bias = xp.mean(xp.fmin(steps, _COARSE_STEP) ** 2)
    ripple = _ripple_variance(probes.points, bias, normal)
    coarse |= (spacing > _LARGEST_SPACING) | (ripple > _LARGEST_RIPPLE**2)
    return coarse, rounding_variance(spacing) + face**2 + bias**2 + ripple


def is_pinned(live: Array) -> Array:
    """Whether the live points have shrunk to a few floats on some axis."""
    spacing = np.finfo(live.dtype).eps * abs(live).max(axis=0)
    return (live.max(axis=0) - live.min(axis=0) < _PINNED_FLOATS * spacing).any()
