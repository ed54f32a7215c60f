"""A Gaussian mixture with heavy tails: fitting, density and draws."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.geometry.ellipsoids import (
    Ellipsoid,
    fit_covariance,
    scatter_matrix,
    squared_norms,
)
from jaxnest.geometry.factors import cholesky_with_inverse
from jaxnest.geometry.space import Space
from jaxnest.geometry.taper import Taper
from jaxnest.numerics.arrays import diagonal_of, float_dtype, matmul, pad_rows, read_rows, rows
from jaxnest.numerics.randomness import to_gaussian_vectors
from jaxnest.numerics.sums import running_sum, sum_short_axis, sums

# The fit need only be good enough to draw from, and the next stage fits anew.
_EM_PASSES = 8
# A component is widened by this many times the dimension over its points. One that is a little too
# wide costs far less than one that is too narrow.
_CAUTION = 3
# In each pass, a point's weight grows by this power of its importance weight, up to these nats.
_EMPHASIS_RATE, _MOST_EMPHASIS = 0.6, 2.0
# The twins' share of the draws, which is the most that they can waste.
_WIDE_SHARE = 0.1
# In few dimensions, a twin can afford this many times its component's volume.
_LEAST_WIDE_VOLUME = 10
# A larger mixture is mostly empty room for peaks. Its density skips that in blocks, in a loop that
# has no reverse derivative.
_MOST_AT_ONCE, _BLOCK = 32, 16


class Mixture(NamedTuple):
    """Each component has a wide twin, so that the density outlasts the tails of its target."""

    frame: Ellipsoid
    """The components live in this ellipsoid's whitened space, where they are well conditioned."""
    components: Ellipsoid
    """A batch: the means and Cholesky factors."""
    weights: Array
    space: Space

    def with_taper(self, taper: Taper | None) -> "Mixture":
        return self._replace(space=self.space._replace(taper=taper))


def _widening(ndim: int) -> float:
    """The twin's scale. In many dimensions a little more width already doubles the radius²."""
    return max(1 + 1.5 / ndim**0.5, _LEAST_WIDE_VOLUME ** (1 / max(ndim, 2)))


def _twin_weights(mixture: Mixture) -> Array:
    """Light components get more than their share: they lie at the tips, where the samples end."""
    roots = jnp.sqrt(mixture.weights)
    return roots / jnp.sum(roots)


def _whitened(frame: Ellipsoid, points: Array) -> Array:
    """Refined once against the axes, which make the draws. A thin frame's inverse is coarse."""
    white = frame.whiten(points)
    return white + matmul(points - frame.unwhiten(white), frame.inverse)


def _assign_to_far_apart_seeds(points: Array, num_seeds: int, num_used: Any) -> Array:
    """Taking the farthest point as the next seed gives every separate mode one."""

    def add_seed(seed: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        nearest, labels = carry
        distances = jnp.sum((points.T - points[jnp.argmax(nearest)][:, None]) ** 2, axis=0)
        return jnp.minimum(distances, nearest), jnp.where(distances < nearest, seed, labels)

    start = jnp.full(len(points), jnp.inf, points.dtype), jnp.zeros(len(points), jnp.int32)
    labels = lax.fori_loop(
        jnp.int32(0), jnp.minimum(num_used, num_seeds).astype(jnp.int32), add_seed, start
    )[1]
    return (labels == jnp.arange(num_seeds)[:, None]).astype(points.dtype)


def _fit_components(white: Array, shares: Array, previous: Ellipsoid) -> tuple[Ellipsoid, Array]:
    """Correlations shrink by a few points' worth, and near-empty components borrow a width. Both
    count in the `previous` widths at fixed other axes, so that a thin component can stay thin.
    """
    (count, ndim), eps = white.shape, jnp.finfo(white.dtype).eps
    sizes = jnp.sum(shares, axis=1, keepdims=True) + 1e-6
    means = matmul(shares, white) / sizes
    scatter = scatter_matrix(white, means, shares)
    spread = jnp.abs(diagonal_of(scatter))
    across = jnp.fmin(spread, sizes / jnp.sum(previous.inverse**2, axis=2))
    pooled = jnp.sum(across, axis=0) / count + eps**2
    rounding = eps * (100 * spread + jnp.abs(means) * jnp.sqrt(spread * sizes))
    borrowed = pooled / (1 + (sizes / (ndim + 1)) ** 2)
    ridge = (across * (0.5 + ndim / 4) + borrowed) / (sizes + 1) + rounding
    scale = (1 + _CAUTION * ndim / (sizes + ndim)) / jnp.maximum(sizes, 1)
    covariances = (scatter + ridge[:, :, None] * np.eye(ndim, dtype=white.dtype)) * scale[..., None]
    return Ellipsoid(means, *cholesky_with_inverse(covariances)), sizes[:, 0] / jnp.sum(sizes)


def _emphasised(emphasis: Array, log_ratios: Array) -> Array:
    """The points' log weights, raised where the mixture falls short of its target."""
    is_known = jnp.isfinite(log_ratios)
    count, total = sums(is_known, jnp.where(is_known, log_ratios, 0))
    shortfall = jnp.where(is_known, log_ratios - total / count, 0)
    return jnp.clip(emphasis + _EMPHASIS_RATE * shortfall, -_MOST_EMPHASIS, _MOST_EMPHASIS)


def blank_mixture(ndim: int, num_components: int, xp: Any = jnp) -> Mixture:
    def blank(*batch: int) -> Ellipsoid:
        matrix = xp.zeros((*batch, ndim, ndim), float_dtype())
        return Ellipsoid(centre=matrix[..., 0], axes=matrix, inverse=matrix)

    weights = xp.zeros(num_components, float_dtype())
    space = Space(straight=xp.zeros(ndim, bool))
    return Mixture(frame=blank(), components=blank(num_components), weights=weights, space=space)


def fit_mixture(
    points: Array,
    log_target: Array,
    seeding_points: Array,
    num_components: int,
    num_used: Any = None,
) -> Mixture:
    """Expectation-maximisation on equally weighted samples of a target.

    Its log density there, up to a constant, steers the fit towards even importance weights, and so
    takes out much of the samples' noise. It is -inf where it is not known.

    The first split is made on `seeding_points`: the same points, in the coordinates that best show
    the gaps between modes. The components beyond `num_used` start empty, and stay so.
    """
    frame = fit_covariance(points)
    white = _whitened(frame, points)

    def improve(_: int, carry: tuple[Array, Array, Mixture]) -> tuple[Array, Array, Mixture]:
        shares, emphasis, previous = carry
        components, weights = _fit_components(white, shares, previous.components)
        log_heights = jnp.log(weights) - components.log_det
        logits = log_heights[:, None] - 0.5 * squared_norms(components, white)
        top = jnp.max(logits, axis=0)
        shares = jnp.exp((logits - top).astype(jnp.float32))
        total = jnp.sum(shares, axis=0)
        emphasis = _emphasised(emphasis, log_target - top - jnp.log(total))
        counts = jnp.exp(emphasis)
        shares = shares * (counts / (jnp.mean(counts) * total))
        return (
            shares,
            emphasis,
            previous._replace(frame=frame, components=components, weights=weights),
        )

    num_used = num_components if num_used is None else num_used
    shares = _assign_to_far_apart_seeds(seeding_points, num_components, num_used)
    start = shares, jnp.zeros_like(white[:, 0]), blank_mixture(points.shape[1], num_components)
    # One Gaussian among many empty components would pay for them all, and gains little.
    passes = jnp.where(num_used > 1, _EM_PASSES, max(_EM_PASSES // num_components, 1))
    return lax.fori_loop(0, passes, improve, start)[2]


def _log_sum(components: Ellipsoid, narrow: Array, wide: Array, white: Array) -> Array:
    """Of components and their twins, whose log heights are `narrow` and `wide`."""
    halves = 0.5 * squared_norms(components, white)
    terms = narrow[:, None] - halves, wide[:, None] - halves / _widening(white.shape[1]) ** 2
    top = jnp.max(jnp.maximum(*terms), axis=0, initial=jnp.finfo(white.dtype).min)
    total = jnp.sum(sum(jnp.exp((part - top).astype(jnp.float32)) for part in terms), axis=0)
    return top + jnp.log(total)


def _log_sum_of_used(components: Ellipsoid, narrow: Array, wide: Array, white: Array) -> Array:
    """Block by block, up to the last component that has a weight."""
    spare = -len(narrow) % _BLOCK
    heights = (jnp.pad(each, (0, spare), constant_values=-jnp.inf) for each in (narrow, wide))
    parts: Any = pad_rows(components, len(narrow) + spare), *heights
    last = jnp.max(jnp.where(narrow == -jnp.inf, 0, jnp.arange(len(narrow), dtype=jnp.int32)))

    def add(block: Array, total: Array) -> Array:
        some, some_narrow, some_wide = read_rows(parts, block * _BLOCK, _BLOCK)
        return jnp.logaddexp(total, _log_sum(some, some_narrow, some_wide, white))

    nothing = jnp.full_like(white[:, 0], -jnp.inf)
    return lax.fori_loop(jnp.int32(0), last // _BLOCK + 1, add, nothing)


def log_density_at_white(mixture: Mixture, white: Array) -> Array:
    """The density of the points that the frame makes of `white`.

    Draws must get theirs here. A thin frame's inverse is rounded so coarsely that whitening a draw
    again would give the density of another mixture, and bias the weights.
    """
    ndim, components = white.shape[1], mixture.components
    narrow = jnp.log((1 - _WIDE_SHARE) * mixture.weights) - components.log_det
    wide = jnp.log(_WIDE_SHARE * _twin_weights(mixture)) - components.log_det
    log_sum = _log_sum if len(narrow) <= _MOST_AT_ONCE else _log_sum_of_used
    total = log_sum(components, narrow, wide - ndim * math.log(_widening(ndim)), white)
    return total - mixture.frame.log_det - ndim / 2 * math.log(2 * math.pi)


def mixture_log_density(mixture: Mixture, points: Array) -> Array:
    return log_density_at_white(mixture, _whitened(mixture.frame, points))


def framed_by_widths(mixture: Mixture) -> Mixture:
    """The same density, in the frame of its components' mean covariance."""
    components, (centre, outer, outer_inverse) = mixture.components, mixture.frame
    stacked = (jnp.sqrt(mixture.weights)[:, None, None] * components.axes).reshape(-1, len(centre))
    axes, inverse = cholesky_with_inverse(matmul(stacked.T, stacked))
    return mixture._replace(
        frame=Ellipsoid(centre, matmul(axes, outer), matmul(outer_inverse, inverse)),
        components=Ellipsoid(
            matmul(components.centre, inverse),
            matmul(components.axes, inverse),
            matmul(axes, components.inverse),
        ),
    )


def _each_by(vectors: Array, matrices: Array, which: Array) -> Array:
    """Each vector times the matrix of its number. With few matrices, it is cheaper to apply all."""
    count, ndim = matrices.shape[:2]
    if count >= ndim:
        return sum_short_axis(rows(matrices, which) * vectors[:, :, None], 1)
    every = matmul(vectors, jnp.swapaxes(matrices, 0, 1).reshape(ndim, -1)).reshape(-1, ndim)
    return rows(every, jnp.arange(len(vectors)) * count + which)


def draw_white(mixture: Mixture, uniform: Array) -> Array:
    """Map uniform numbers of shape (d + 2, n) to n draws in the frame's whitened space."""
    shares = (1 - _WIDE_SHARE) * mixture.weights, _WIDE_SHARE * _twin_weights(mixture)
    place = jnp.sum(uniform[-1, :, None] > running_sum(jnp.concatenate(shares))[:-1], axis=1)
    is_wide, which = place >= len(mixture.weights), place % len(mixture.weights)
    scale = jnp.where(is_wide, _widening(len(uniform) - 2), 1)
    noise = (to_gaussian_vectors(uniform[:-1]) * scale).T
    return rows(mixture.components.centre, which) + _each_by(noise, mixture.components.axes, which)
