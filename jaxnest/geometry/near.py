"""The paper's draw_near: uniform points in a union of equal balls."""

from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnest.geometry.arrays import in_cube, matmul, open_uniform, rows, select, to_index
from jaxnest.geometry.ellipsoids import Ellipsoid, sphere
from jaxnest.geometry.norms import (
    Norm,
    check_norm,
    log_unit_ball_volume,
    squared_distances,
    to_unit_ball,
)
from jaxnest.geometry.radius import as_point_set

BOX, BALLS, ELLIPSOID = 0, 1, 2


class Region(NamedTuple):
    """The part of the unit cube that lies in any ball, and in `cut` where there is one."""

    centres: Array
    ball: Ellipsoid
    """Whitens every ball to radius 1."""
    white_centres: Array
    low: Array
    """With `high`, the corners of the bounding box."""
    high: Array
    cut: Ellipsoid | None
    envelope: Array
    """What candidates are drawn from: BOX or ELLIPSOID (variant 1), or BALLS (variant 2)."""
    log_volume: Array
    """Of the envelope, with overlapping balls counted once each."""


def make_region(
    centres: Array,
    ball: Ellipsoid,
    norm: Norm,
    cut: Ellipsoid | None = None,
    envelope: int | None = None,
) -> Region:
    """Describe a region. By default it is drawn from the envelope that wastes the least."""
    count, ndim = centres.shape
    reach = jnp.linalg.norm(ball.axes, ord=2 if norm == "euclidean" else 1, axis=0)
    low = jnp.maximum(jnp.min(centres, axis=0) - reach, 0)
    high = jnp.minimum(jnp.max(centres, axis=0) + reach, 1)
    log_volumes = [
        jnp.sum(jnp.log(high - low)),
        jnp.log(count) + log_unit_ball_volume(ndim, norm) + ball.log_det,
    ]
    if cut is not None:
        log_volumes.append(cut.log_volume)
    volumes = jnp.stack(log_volumes)
    choice = jnp.int32(jnp.argmin(volumes) if envelope is None else envelope)
    return Region(centres, ball, ball.whiten(centres), low, high, cut, choice, volumes[choice])


def count_balls(region: Region, points: Array, norm: Norm) -> Array:
    inside = squared_distances(region.ball.whiten(points), region.white_centres, norm) <= 1
    return jnp.sum(inside, axis=1, dtype=points.dtype)


def try_region(key: Array, region: Region, size: int, norm: Norm) -> tuple[Array, Array]:
    """Draw from the envelope. The points marked true are uniform in the region."""
    count, ndim = region.centres.shape
    uniform = open_uniform(key, (size, ndim + 3))
    origin, axes = rows(region.centres, to_index(uniform[:, -1], count)), region.ball.axes
    if region.cut is not None:
        from_cut = region.envelope == ELLIPSOID
        origin, axes = select(from_cut, (region.cut.centre, region.cut.axes), (origin, axes))
    points = jnp.where(
        region.envelope == BOX,
        region.low + uniform[:, :ndim] * (region.high - region.low),
        origin + matmul(to_unit_ball(uniform[:, : ndim + 1], norm), axes),
    )
    overlaps = count_balls(region, points, norm)
    keep = jnp.where(region.envelope == BALLS, uniform[:, -2] * overlaps < 1, overlaps > 0)
    if region.cut is not None:
        keep &= region.cut.squared_norm(points) <= 1
    return points, keep & in_cube(points)


@partial(jax.jit, static_argnames=("num_candidates", "norm", "variant"))
def draw_near(
    key: Array,
    points: ArrayLike,
    radius: ArrayLike,
    num_candidates: int,
    *,
    norm: Norm = "euclidean",
    variant: Literal[1, 2] | None = None,
) -> tuple[Array, Array]:
    """Draw candidates in the unit cube within `radius` of any of `points`.

    Args:
        key: The random key.
        points: The balls' centres in the unit cube, of shape (N, ndim).
        radius: The balls' positive radius, for instance from `bootstrap_radius`.
        num_candidates: How many candidates to try.
        norm: "euclidean" or "supremum".
        variant: 1 draws from the balls' bounding box and keeps what lies in a ball. 2 draws from
            a random ball and keeps a point that lies in m balls with probability 1/m. None takes
            the variant that keeps more.

    Returns:
        The candidates, of shape (num_candidates, ndim), and a mask. The candidates that it marks
        are independent and uniform on the union of the balls, within the cube.
    """
    check_norm(norm)
    if variant not in (None, 1, 2):
        raise ValueError(f"Unknown variant {variant!r}. Use 1, 2, or None for the cheaper one.")
    points = as_point_set(points, least=1)
    ball = sphere(jnp.mean(points, axis=0), jnp.asarray(radius, points.dtype))
    region = make_region(points, ball, norm, envelope={None: None, 1: BOX, 2: BALLS}[variant])
    candidates, keep = try_region(key, region, num_candidates, norm)
    return candidates, keep & (jnp.asarray(radius) > 0)
