"""The paper's draw_near: uniform points in a union of equal balls."""

from functools import partial, reduce
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxnest.geometry.ellipsoids import Ellipsoid, sphere
from jaxnest.geometry.norms import (
    Norm,
    check_norm,
    log_unit_ball_volume,
    squared_distances,
    to_unit_ball,
)
from jaxnest.geometry.radius import as_point_set
from jaxnest.numerics.arrays import in_cube, matmul, once, rows
from jaxnest.numerics.randomness import open_uniform, to_index
from jaxnest.numerics.staging import select
from jaxnest.numerics.sums import running_sum
from jaxnest.numerics.switches import own_switches

BOXES, BALLS, ELLIPSOID = 0, 1, 2
MAX_BOXES = 32
# Within this many radii of the origin, float32 places a ball's edge to 1e-5, at twice the speed.
_FLOAT32_REACH = 100
# With fewer coordinates than this, the gain does not pay for compiling both precisions.
_WORTH_FLOAT32 = 2000


class Region(NamedTuple):
    """The part of the unit cube that lies in any ball, and in `cut` where there is one."""

    centres: Array
    num_used: Array
    """The other centres are padding, and repeat one of these."""
    ball: Ellipsoid
    """Whitens every ball to radius 1."""
    white_centres: Array
    low: Array
    """With `high`, the corners of the box around each group of balls."""
    high: Array
    box_edges: Array
    """The boxes' cumulative share of their summed volume."""
    cut: Ellipsoid | None
    envelope: Array
    """What candidates are drawn from: BOXES or ELLIPSOID (variant 1), or BALLS (variant 2)."""
    log_volume: Array
    """Of the envelope, with overlapping parts counted once each."""


def make_region(
    centres: Array,
    ball: Ellipsoid,
    norm: Norm,
    cut: Ellipsoid | None = None,
    groups: Array | None = None,
    num_used: Array | None = None,
    envelope: int | None = None,
) -> Region:
    """Describe a region. By default it is drawn from the envelope that wastes the least.

    `groups` numbers the centres from 0 to below MAX_BOXES, to give each cluster its own box.
    """
    count, ndim = centres.shape
    num_used = jnp.int32(count) if num_used is None else num_used
    reach = jnp.linalg.norm(ball.axes, ord=2 if norm == "euclidean" else 1, axis=0)
    corners = jnp.concatenate(
        [jnp.maximum(centres - reach, 0), -jnp.minimum(centres + reach, 1)], 1
    )
    if groups is None:
        corners = jnp.min(corners, axis=0, keepdims=True)
    else:
        corners = jax.ops.segment_min(corners, groups, MAX_BOXES)
    low, high = corners[:, :ndim], -corners[:, ndim:]
    log_boxes = jnp.sum(jnp.log(jnp.maximum(high - low, 0)), axis=1)
    edges = running_sum(jnp.exp(log_boxes - jnp.max(log_boxes)))
    log_volumes = [
        jnp.max(log_boxes) + jnp.log(edges[-1]),
        jnp.log(num_used.astype(centres.dtype)) + log_unit_ball_volume(ndim, norm) + ball.log_det,
    ]
    if cut is not None:
        log_volumes.append(cut.log_volume)
    volumes = jnp.stack(log_volumes)
    choice = jnp.int32(jnp.argmin(volumes) if envelope is None else envelope)
    white = jnp.where(jnp.arange(count)[:, None] < num_used, ball.whiten(centres), jnp.inf)
    return Region(
        centres=centres,
        num_used=num_used,
        ball=ball,
        white_centres=white,
        low=low,
        high=high,
        box_edges=edges / edges[-1],
        cut=cut,
        envelope=choice,
        log_volume=volumes[choice],
    )


def count_balls(region: Region, points: Array, norm: Norm) -> Array:
    white, centres = region.ball.whiten(points), region.white_centres

    def count(dtype: DTypeLike) -> Array:
        inside = squared_distances(white.astype(dtype), centres.astype(dtype), norm) <= 1
        return jnp.sum(inside, axis=1, dtype=jnp.float32)

    if white.dtype == jnp.float32 or centres.size < _WORTH_FLOAT32:
        return count(white.dtype)
    compact = jnp.all((jnp.abs(centres) < _FLOAT32_REACH) | jnp.isinf(centres))
    return lax.cond(compact, partial(count, jnp.float32), partial(count, white.dtype))


def try_region(key: Array, region: Region, size: int, norm: Norm) -> tuple[Array, Array]:
    """Draw from the envelope. The points marked true are uniform in the region."""
    ndim = region.centres.shape[1]
    uniform = open_uniform(key, (ndim + 3, size))
    pick, thinning = uniform[-1], uniform[-2]

    def from_boxes() -> tuple[Array, Array]:
        which = jnp.sum(pick[:, None] > region.box_edges[:-1], axis=1)
        low, high = rows(region.low, which), rows(region.high, which)
        points = once(low + uniform[:ndim].T * (high - low))
        if len(region.low) == 1:
            return points, jnp.ones(size, bool)
        axes = zip(region.low.T[..., None], points.T, region.high.T[..., None])
        holds = reduce(jnp.logical_and, ((low <= x) & (x <= high) for low, x, high in axes))
        return points, thinning * jnp.sum(holds, axis=0, dtype=jnp.float32) < 1

    def from_ellipsoids() -> tuple[Array, Array]:
        origin, axes = rows(region.centres, to_index(pick, region.num_used)), region.ball.axes
        if region.cut is not None:
            from_cut = region.envelope == ELLIPSOID
            origin, axes = select(from_cut, (region.cut.centre, region.cut.axes), (origin, axes))
        return origin + matmul(to_unit_ball(uniform[: ndim + 1], norm), axes), jnp.ones(size, bool)

    points, keep = lax.cond(region.envelope == BOXES, from_boxes, from_ellipsoids)
    overlaps = count_balls(region, points, norm)
    keep &= jnp.where(region.envelope == BALLS, thinning * overlaps < 1, overlaps > 0)
    if region.cut is not None:
        keep &= region.cut.squared_norm(points) <= 1
    return points, keep & in_cube(points)


@partial(jax.jit, static_argnames=("num_candidates", "norm", "variant"))
@own_switches()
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
    region = make_region(points, ball, norm, envelope={None: None, 1: BOXES, 2: BALLS}[variant])
    candidates, keep = try_region(key, region, num_candidates, norm)
    return candidates, keep & (jnp.asarray(radius) > 0)
