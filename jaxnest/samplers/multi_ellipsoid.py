"""A MultiNest-style sampler."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxnest.geometry.ellipsoids import NUM_RESAMPLES, Ellipsoid, fit_covariance
from jaxnest.geometry.norms import to_unit_ball
from jaxnest.geometry.partition import cover_with_ellipsoids
from jaxnest.geometry.radius import draw_membership
from jaxnest.numerics.arrays import in_cube, matmul, rows, zeros_like_output
from jaxnest.numerics.randomness import open_uniform
from jaxnest.numerics.validation import positive_number, whole_number
from jaxnest.samplers.protocol import LivePoints, Proposal, Sampler
from jaxnest.samplers.regions import fill_batch, trials_per_try, unroll


class EllipsoidsState(NamedTuple):
    ellipsoids: Ellipsoid
    log_volumes: Array
    """-inf marks a slot that is not in use."""
    seam: Array


@dataclass(frozen=True)
class MultiEllipsoid(Sampler):
    """Draws from ellipsoids around clusters of the live points.

    Args:
        enlargement: A fixed factor on each ellipsoid's volume. A tight one cuts off part of the
            contour in many dimensions, which biases ln Z. None enlarges each ellipsoid until
            resamples of its points predict those left out.
        max_ellipsoids: The most ellipsoids to use, rounded down to a power of two.
    """

    enlargement: float | None = None
    max_ellipsoids: int = 32

    def __post_init__(self) -> None:
        whole_number("max_ellipsoids", self.max_ellipsoids)
        if self.enlargement is not None:
            positive_number("enlargement", self.enlargement)

    def init(self, key: Array, live: LivePoints, size: int) -> EllipsoidsState:
        return zeros_like_output(self.prepare, key, None, live)

    def prepare(self, key: Array, state: object, live: LivePoints) -> EllipsoidsState:
        count, ndim = live.points.shape
        points, seam = unroll(live)
        frame = fit_covariance(points)
        depth = int(math.log2(max(min(self.max_ellipsoids, count // (2 * ndim + 1)), 1)))
        members = None if self.enlargement else draw_membership(key, NUM_RESAMPLES, count)
        log_volume_per_point = live.log_volume - math.log(count) - frame.log_det
        white, in_use = cover_with_ellipsoids(
            frame.whiten(points), depth, log_volume_per_point, members
        )
        ellipsoids = Ellipsoid(
            frame.unwhiten(white.centre),
            matmul(white.axes, frame.axes),
            matmul(frame.inverse, white.inverse),
        ).scaled((self.enlargement or 1) ** (1 / ndim))
        slots = jnp.argsort(~in_use)[: 2**depth]
        log_volumes = jnp.where(in_use, ellipsoids.log_volume, -jnp.inf)
        return EllipsoidsState(
            ellipsoids=jax.tree.map(lambda a: a[slots], ellipsoids),
            log_volumes=log_volumes[slots],
            seam=seam,
        )

    def propose(
        self, key: Array, state: EllipsoidsState, live: LivePoints, size: int
    ) -> tuple[EllipsoidsState, Proposal]:
        ellipsoids, ndim = state.ellipsoids, len(state.seam)
        in_use = state.log_volumes > -jnp.inf
        log_total = logsumexp(state.log_volumes)
        edges = jnp.cumsum(jnp.exp(state.log_volumes - log_total))
        from_cube = ~(log_total < 0)

        def try_draws(key: Array) -> tuple[Array, Array]:
            uniform = open_uniform(key, (ndim + 3, trials_per_try(size)))
            which = jnp.sum((uniform[-1, :, None] > edges[:-1]) & in_use[1:], axis=1)
            ball = to_unit_ball(uniform[: ndim + 1])[:, :, None]
            points = rows(ellipsoids.centre, which) + jnp.sum(
                ball * rows(ellipsoids.axes, which), 1
            )
            points = jnp.where(from_cube, uniform[:ndim].T, points)
            norms = jax.vmap(Ellipsoid.squared_norm, (0, None))(ellipsoids, points)
            overlaps = jnp.sum((norms <= 1) & in_use[:, None], axis=0)
            keep = jnp.where(from_cube, overlaps > 0, uniform[-2] * overlaps < 1)
            return points, keep & in_cube(points)

        log_volume = jnp.where(from_cube, 0, log_total)
        return state, fill_batch(key, try_draws, log_volume, state.seam, live, size)
