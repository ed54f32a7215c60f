"""The metric of Hamiltonian trajectories, learned from the gradients at the live points.

Unlike the points' covariance, it ignores the gaps between modes, and shows a narrow direction
however few the points.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest.geometry.circle import Periodic
from jaxnest.geometry.ellipsoids import Ellipsoid, fit_covariance, fit_widths
from jaxnest.geometry.factors import cholesky_with_inverse
from jaxnest.numerics.arrays import matmul
from jaxnest.numerics.staging import select
from jaxnest.samplers.protocol import LivePoints

# It averages over about this many independent gradients for each dimension.
_GRADIENTS_PER_DIMENSION = 2
# No gradient counts for more than this many times the typical one.
_LARGEST_GRADIENT = 4.0
# With fewer points for each dimension, their covariance is mostly noise.
_POINTS_FOR_COVARIANCE = 10


class Metrics(NamedTuple):
    """A chain whose metric depends on its own start is biased. So a metric waits until the chains
    have forgotten the points that it was learned from.
    """

    in_use: Ellipsoid
    waiting: Ellipsoid
    latest: Ellipsoid
    rounds_waited: Array


def first_metrics(metric: Ellipsoid) -> Metrics:
    return Metrics(in_use=metric, waiting=metric, latest=metric, rounds_waited=jnp.int32(0))


def fit_metrics(positions: Array) -> Metrics:
    count, ndim = positions.shape
    fit = fit_covariance if count > _POINTS_FOR_COVARIANCE * ndim else fit_widths
    return first_metrics(fit(positions))


def _learned(
    metric: Ellipsoid, scores: Array, usable: Array, periodic: Periodic, past: float
) -> Ellipsoid:
    """The scores' squares add to the prior's precision."""
    white = matmul(scores, metric.axes.T)
    sizes = jnp.sum(white**2, axis=1)
    counts = usable & (sizes > 0) & (sizes < jnp.inf)
    count = jnp.sum(counts, dtype=sizes.dtype)
    typical = jnp.exp(jnp.sum(jnp.where(counts, jnp.log(sizes), 0)) / jnp.maximum(count, 1))
    scale = jnp.sqrt(jnp.minimum(_LARGEST_GRADIENT**2 * typical / sizes, 1))
    white = jnp.where(counts[:, None], white * scale[:, None], 0)
    prior = metric.axes * np.where(periodic, 12**0.5, 1).astype(white.dtype)
    added = matmul(white.T, white) + count * matmul(prior, prior.T)
    precision = (added + past * np.eye(len(added), dtype=white.dtype)) / (count + past)
    factor, inverse = cholesky_with_inverse(precision)
    new = Ellipsoid(metric.centre, matmul(inverse.T, metric.axes), matmul(metric.inverse, factor.T))
    return select(jnp.isfinite(inverse).all(), new, metric)


def with_scores(
    metrics: Metrics, scores: Array, usable: Array, live: LivePoints, slowness: float
) -> Metrics:
    """It takes a chain `slowness` generations to forget half of its past."""
    past = _GRADIENTS_PER_DIMENSION * scores.shape[1] * slowness
    latest = _learned(metrics.latest, scores, usable, live.periodic, past)
    waited = metrics.rounds_waited + 1
    return select(
        waited >= math.ceil((2 * slowness - 1) * len(live.points) / len(scores)),
        first_metrics(latest)._replace(in_use=metrics.waiting),
        metrics._replace(latest=latest, rounds_waited=waited),
    )
