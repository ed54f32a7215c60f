"""Ellipsoids, which also serve as metrics: fitting them, and bounding points with them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest.geometry.factors import cholesky_with_inverse, gram_schmidt_with_inverse
from jaxnest.geometry.norms import log_unit_ball_volume
from jaxnest.numerics.arrays import diagonal_matrix, diagonal_of, matmul
from jaxnest.numerics.sums import sum_short_axis, total

NUM_RESAMPLES = 12
# As a share of how deep inside a Gaussian's contour a point of the same rank would lie.
_MARGIN = 0.5


class Ellipsoid(NamedTuple):
    """The points `centre + z @ axes` with |z| <= 1."""

    centre: Array
    axes: Array
    """Triangular, one axis a row."""
    inverse: Array

    def whiten(self, points: Array) -> Array:
        return matmul(points - self.centre, self.inverse)

    def unwhiten(self, white: Array) -> Array:
        return self.centre + matmul(white, self.axes)

    def squared_norm(self, points: Array) -> Array:
        return jnp.sum(self.whiten(points) ** 2, axis=-1)

    def scaled(self, factor: Array | float) -> "Ellipsoid":
        return Ellipsoid(self.centre, self.axes * factor, self.inverse / factor)

    @property
    def log_det(self) -> Array:
        return jnp.sum(jnp.log(jnp.abs(diagonal_of(self.axes))), axis=-1)

    @property
    def log_volume(self) -> Array:
        return self.log_det + log_unit_ball_volume(self.centre.shape[-1])


def sphere(centre: Array, radius: Array | float) -> Ellipsoid:
    identity = jnp.asarray(np.eye(len(centre), dtype=centre.dtype))
    return Ellipsoid(centre, identity, identity).scaled(radius)


def resolution(centre: Array) -> Array:
    """The least width along each axis that floats near `centre` can describe."""
    limits = jnp.finfo(centre.dtype)
    return limits.eps * jnp.abs(centre) + 16 * limits.tiny**0.5


def from_residuals(centre: Array, residuals: Array) -> Ellipsoid:
    """The ellipsoid of the covariance `residuals.T @ residuals`, never singular."""
    rounding = 64 * jnp.finfo(centre.dtype).eps * jnp.sqrt(total(residuals**2))
    floored = jnp.concatenate([residuals, diagonal_matrix(resolution(centre) + rounding)])
    return Ellipsoid(centre, *gram_schmidt_with_inverse(floored))


def fit_covariance(points: Array) -> Ellipsoid:
    centre = jnp.mean(points, axis=0)
    return from_residuals(centre, (points - centre) / len(points) ** 0.5)


def fit_widths(points: Array) -> Ellipsoid:
    """The diagonal of the covariance."""
    centre = jnp.mean(points, axis=0)
    widths = jnp.std(points, axis=0) + resolution(centre)
    return Ellipsoid(centre, diagonal_matrix(widths), diagonal_matrix(1 / widths))


def scatter_matrix(white: Array, mean: Array, weights: Array) -> Array:
    """The weighted sum of the residuals' outer products, for one or a batch of weighted means.

    One factor is the points themselves, so that a batch is one product. The residuals' sum is then
    taken out: the rounding of the mean would swamp the variance of a narrow cluster.
    """
    residuals = (white.T - mean[..., None]) * weights[..., None, :]
    moments = matmul(residuals, jnp.concatenate([white, jnp.ones_like(white[:, :1])], axis=1))
    scatter = moments[..., :-1] - moments[..., -1:] * mean[..., None, :]
    return (scatter + scatter.mT) / 2


def squared_norms(ellipsoids: Ellipsoid, white: Array) -> Array:
    """`squared_norm` for one or a batch of ellipsoids, as one product with the points last."""
    rotation = ellipsoids.inverse.mT
    offsets = matmul(rotation, ellipsoids.centre[..., None])
    squares = (matmul(rotation, white.T) - offsets) ** 2
    return sum_short_axis(squares, -2)


def _fit_subset(white: Array, chosen: Array) -> Ellipsoid:
    """The covariance of the chosen points, which must be roughly whitened already."""
    weights = chosen / jnp.maximum(total(chosen), 1).astype(white.dtype)
    centre = matmul(weights, white)
    covariance = scatter_matrix(white, centre, weights)
    eps = jnp.finfo(white.dtype).eps
    covariance += np.eye(len(centre), dtype=white.dtype) * (100 * eps * covariance + eps**2)
    return Ellipsoid(centre, *cholesky_with_inverse(covariance))


def left_out_reach(white: Array, chosen: Array, members: Array) -> Array:
    """The largest squared Mahalanobis distance of a chosen point from a resample of them."""

    def reach(member: Array) -> Array:
        return jnp.max(
            jnp.where(chosen, squared_norms(_fit_subset(white, chosen & member), white), 0)
        )

    return jnp.max(jax.vmap(reach)(members))


def bound_subset(white: Array, chosen: Array, members: Array | None) -> Ellipsoid:
    """An ellipsoid around the chosen points; with `members`, enlarged by the bootstrap."""
    fit = _fit_subset(white, chosen)
    reach = jnp.max(jnp.where(chosen, squared_norms(fit, white), 0))
    if members is not None:
        reach = jnp.maximum(reach, left_out_reach(white, chosen, members))
    return fit.scaled(jnp.sqrt(reach))


def bootstrapped_bound(points: Array, members: Array) -> Ellipsoid:
    """An ellipsoid around points in order of rising likelihood.

    It is so large that resamples predict the points that they left out. The best points also keep
    a margin to its edge: where they lie at the edge, as in a funnel, the contour goes on beyond it.
    """
    count, ndim = points.shape
    fit = fit_covariance(points)
    white = fit.whiten(points)
    # fmax skips the NaN of a degenerate resample.
    reach = jnp.sqrt(jnp.fmax(left_out_reach(white, jnp.ones(count, bool), members), 1))
    depths = 1 - np.linspace(1, 0, count, endpoint=False) ** (1 / ndim)
    needed = jnp.linalg.norm(white, axis=1) + reach * (_MARGIN * depths).astype(reach.dtype)
    # The spare per cent covers the rounding in a flat ellipsoid.
    return fit.scaled(jnp.maximum(reach, 1.01 * jnp.max(needed)))
