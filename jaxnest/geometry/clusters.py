"""Clusters of points, and the metric that remains once their offsets are removed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnest.geometry.ellipsoids import Ellipsoid, fit_widths, from_residuals
from jaxnest.geometry.norms import single_distances, squared_distances
from jaxnest.numerics.arrays import rows
from jaxnest.numerics.sums import segment_sum, sums, total

# A link spans this many times the volume out to a typical nearest neighbour: enough to hold a
# uniform cloud together even in one dimension, where its gaps are widest.
_LOG_LINK_VOLUME = 3.7
# Enough to tell a typical distance to a few per cent.
_SAMPLED_POINTS = 128
# Labels travel ever farther in a pass, so only a freak needs as many.
_MAX_PASSES = 32


class Clusters(NamedTuple):
    metric: Ellipsoid
    """The covariance within clusters."""
    labels: Array
    centres: Array
    """For each point, the mean of its cluster."""
    sizes: Array
    """For each point, the size of its cluster."""


def _squared_link(points: Array) -> tuple[Array, Array]:
    """The square of a link's length, and the typical distance to a nearest neighbour.

    The ratio of second to first neighbour distances measures the dimension that the points fill,
    so that a ridge in many dimensions is not cut to pieces.
    """
    sample = single_distances(points[:: max(len(points) // _SAMPLED_POINTS, 1)], points)
    first = jnp.min(jnp.where(sample > 0, sample, jnp.inf), axis=1)
    second = jnp.min(jnp.where(sample > first[:, None], sample, jnp.inf), axis=1)
    logs = (jnp.where(jnp.isfinite(second), jnp.log(x), 0) for x in (first, second))
    log_first, log_second = (x / len(first) for x in sums(*logs))
    return jnp.exp(log_first + _LOG_LINK_VOLUME * (log_second - log_first)), jnp.exp(log_first / 2)


def connected_components(links: Array) -> Array:
    """Label each point with the lowest index that it is connected to."""

    def spread(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        labels, _, passes = carry
        # XLA's CPU reductions are fastest on floats.
        lowest = jnp.min(jnp.where(links, labels.astype(jnp.float32), jnp.inf), axis=1)
        new = jnp.minimum(lowest, labels).astype(jnp.int32)
        new = rows(new, rows(new, rows(new, new)))
        num_changed, num_apart = sums(new != labels, new > 0)
        return new, (num_changed > 0) & (num_apart > 0), passes + 1

    start = jnp.arange(len(links), dtype=jnp.int32), jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda c: c[1] & (c[2] < _MAX_PASSES), spread, start)[0]


def one_cluster(points: Array) -> Clusters:
    """For points too few to show a covariance."""
    metric, count = fit_widths(points), len(points)
    return Clusters(
        metric=metric,
        labels=jnp.zeros(count, jnp.int32),
        centres=jnp.broadcast_to(metric.centre, points.shape),
        sizes=jnp.full(count, count, points.dtype),
    )


def find_clusters(points: Array, previous: Ellipsoid) -> Clusters:
    """Cluster the points and learn their metric, starting from the `previous` one.

    Points must be close both in that metric and in the plain cube. A metric that was fitted
    across two modes hides the gap between them, which the cube still shows.
    """
    count, ndim = points.shape
    centre = jnp.mean(points, axis=0)
    white = previous._replace(centre=centre).whiten(points)
    plain = (points - centre) * (1 / jnp.max(jnp.abs(previous.axes)))
    # As one batch, so that it is compiled once.
    (in_metric, in_cube), (spacing, _) = jax.vmap(_squared_link)(jnp.stack([white, plain]))
    labels = connected_components(
        (squared_distances(white, white) <= in_metric)
        & (squared_distances(plain, plain) <= in_cube)
    )
    counted = jnp.concatenate([points - rows(points, labels), jnp.ones_like(points[:, :1])], axis=1)
    totals = rows(segment_sum(counted, labels, len(labels)), labels)
    sizes = totals[:, -1]
    residuals = counted[:, :-1] - totals[:, :-1] / sizes[:, None]
    # A trace of the previous shape keeps the metric sound when few points share a cluster.
    regularised = jnp.concatenate([residuals, previous.axes * (spacing / ndim**0.5)])
    freedom = count - total(1 / sizes) + 1
    metric = from_residuals(centre, regularised * lax.rsqrt(freedom))
    return Clusters(metric=metric, labels=labels, centres=points - residuals, sizes=sizes)
