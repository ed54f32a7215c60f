"""The peaks of a density, found by many climbers at once, each with its own BFGS curvature.

They hold a square root of the covariance. In float32, the covariance itself would be lost to
rounding on any hill that is a few thousand times narrower than the prior.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.geometry.ellipsoids import Ellipsoid, sphere, squared_norms
from jaxnest.geometry.factors import gram_schmidt_with_inverse
from jaxnest.numerics.arrays import float_dtype, matmul, rows
from jaxnest.numerics.normal import Flags, log_normal_density, normal_cdf
from jaxnest.numerics.staging import array_module, select
from jaxnest.numerics.sums import running_sum

NUM_PEAKS = 32
# A climber starts with steps this short, so that it stays on its own hill, however narrow.
_FIRST_RADIUS = 1e-3
# The radius grows and shrinks by this, up to one standard deviation of the prior.
_RADIUS_FACTOR = 3
# It has arrived when it expects to gain less than this, or than these floats of its height and
# one of its position.
_LEAST_GAIN, _LEAST_GAIN_IN_FLOATS = 1e-4, 20
# On a round hill it arrives long before it has learned every direction. So it then probes around
# the peak, at most this far in standard deviations, while it finds this much more curvature.
_LONGEST_PROBE, _UNEXPECTED_CURVATURE = 0.3, 1.5
# Waves of its multiples never repeat, so they give the probes ever new directions.
_GOLDEN_ANGLE = math.pi * (3 - 5**0.5)
# Scouts that stick along a thin neck pass for peaks, but with less of Z than this.
LOG_SHARE_OF_TRUE_PEAK = math.log(0.01)
# A climber is on a known hill unless it has fallen by less than this share of what Laplace's
# approximation says for its place, and that is over so many nats for each dimension.
_SHARE_OF_FALL, _LEAST_FALL = 0.1, 10
# One climber's estimate is off by nats in 40 dimensions. So a peak takes the mean covariance of up
# to so many that have ended within this squared distance.
_NUM_ESTIMATES, _SAME_PLACE = 12, 0.01
# Peaks that differ by less in ln density are taken for copies, or for points of one ridge.
_SAME_HEIGHT = 0.05
# Modes are unlike if they differ by this in ln L. They are bumps of one hill unless, along some
# axis, they lie so many times the sum of their widths apart.
_UNLIKE, _APART = 1, 8


class Climbers(NamedTuple):
    position: Array
    height: Array
    gradient: Array
    axes: Array
    """One a row. `axes.T @ axes` is the estimate of minus the inverse Hessian."""
    radius: Array
    """The longest step that it will try; 0 once it has stopped."""
    has_arrived: Array
    founder: Array
    """Climbers of one founder are relatives."""


class Steps(NamedTuple):
    position: Array
    heading: Array
    """The unit vector of the step, in the climber's own axes."""


class Peaks(NamedTuple):
    """The highest that are known, each with Laplace's approximation."""

    shape: Ellipsoid
    """A batch: the positions and the standard deviations."""
    height: Array
    """-inf in the unused rows."""
    log_mass: Array
    founder: Array
    is_confirmed: Array
    """Whether a climber of another founder has reached it too, or the samples know its hill."""

    @property
    def log_likelihood(self) -> Array:
        return self.height - log_normal_density(self.shape.centre)

    @property
    def top_of_gaussian(self) -> Array:
        """Below the height, if the peak has been widened."""
        ndim = self.shape.centre.shape[1]
        return self.log_mass - self.shape.log_det - ndim / 2 * math.log(2 * math.pi)


def blank_peaks(ndim: int, xp: Any) -> Peaks:
    never = xp.full(NUM_PEAKS, -np.inf, float_dtype())
    identity = xp.tile(xp.eye(ndim, dtype=never.dtype), (NUM_PEAKS, 1, 1))
    return Peaks(
        shape=Ellipsoid(xp.zeros((NUM_PEAKS, ndim), never.dtype), identity, identity),
        height=never,
        log_mass=never,
        founder=xp.zeros(NUM_PEAKS, np.int32),
        is_confirmed=xp.zeros(NUM_PEAKS, bool),
    )


def start_climbers(position: Array, founder: Array, uniform: Array) -> Climbers:
    """Each takes the prior's covariance, a little distorted. On a round hill it would otherwise
    never leave one line, and learn the curvature along that alone.
    """
    xp, (count, ndim) = array_module(position), position.shape
    return Climbers(
        position=position,
        height=xp.full(count, -np.inf, position.dtype),
        gradient=xp.zeros_like(position),
        axes=xp.sqrt(1 - uniform / 2)[:, None] * xp.eye(ndim, dtype=position.dtype),
        radius=xp.full(count, _FIRST_RADIUS, position.dtype),
        has_arrived=xp.zeros(count, bool),
        founder=founder,
    )


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[:, None], axis=2)


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=1)


def next_steps(climbers: Climbers, clock: Array) -> Steps:
    """A probe is Newton's step for a made-up gradient, so it goes where the hill seems widest."""
    axes, probes = np.arange(1, climbers.position.shape[1] + 1), climbers.has_arrived
    made_up = jnp.cos(_GOLDEN_ANGLE * (axes * (clock + 1)).astype(climbers.gradient.dtype))
    gradient = jnp.where(probes[:, None], made_up, climbers.gradient)
    white = _times(climbers.axes, gradient)
    newton = jnp.sum(climbers.axes * white[:, :, None], axis=1)
    to_unit = lax.rsqrt(_dot(white, white))
    most = jnp.where(probes, _LONGEST_PROBE * to_unit, 1)
    share = jnp.fmin(climbers.radius * lax.rsqrt(_dot(newton, newton)), most)
    return Steps(climbers.position + newton * share[:, None], white * to_unit[:, None])


def climb(
    climbers: Climbers, steps: Steps, height: Array, gradient: Array, grain: Array | float = 1.0
) -> Climbers:
    """A step that fails may have left the hill, so it counts only if it shows a sharper bend.

    Positions are rounded as if they were larger by the `grain`.
    """
    eps = jnp.finfo(height.dtype).eps
    probes, position = climbers.has_arrived, steps.position
    rises = (height > climbers.height) & jnp.isfinite(_dot(gradient, gradient)) & ~probes
    step, change = position - climbers.position, climbers.gradient - gradient
    bend, length = _dot(step, change), jnp.sqrt(_dot(step, step))
    turned = _times(climbers.axes, change)
    along = steps.heading * lax.rsqrt(bend)[:, None] - turned / bend[:, None]
    update = along[:, :, None] * step[:, None]
    is_sharper = jnp.isfinite(height) & (_dot(turned, turned) > _UNEXPECTED_CURVATURE * bend)
    learns = (rises | is_sharper) & (bend > 0) & jnp.isfinite(_dot(along, along))
    axes = climbers.axes + jnp.where(learns[:, None, None], update, 0)

    # On a curved ridge the estimate can collapse, so the last step's own curvature must agree.
    by_estimate = jnp.sum(_times(axes, gradient) ** 2, axis=1)
    # But a narrow axis that stands at its best float keeps a steep gradient, which no step can use.
    sizes, variances = grain + abs(position), jnp.sum(axes**2, axis=1)
    stands = (abs(step) < eps * sizes) & (variances > (eps * sizes) ** 2)
    usable = jnp.where(stands, 0, gradient)
    by_step = _dot(usable, usable) * length * lax.rsqrt(_dot(change, change))
    gain = jnp.fmax(by_estimate, by_step) / 2
    rounding = _LEAST_GAIN_IN_FLOATS * jnp.abs(height) + _dot(abs(gradient), sizes)
    least_gain = jnp.maximum(_LEAST_GAIN, eps * rounding)
    arrives = rises & (gain < least_gain)
    radius = jnp.where(
        rises, jnp.clip(_RADIUS_FACTOR * length, climbers.radius, 1), length / _RADIUS_FACTOR
    )
    radius = jnp.where(arrives | probes, jnp.where(arrives | learns, _FIRST_RADIUS, 0), radius)
    return Climbers(
        position=jnp.where(rises[:, None], position, climbers.position),
        height=jnp.where(rises, height, climbers.height),
        gradient=jnp.where(rises[:, None], gradient, climbers.gradient),
        axes=axes,
        radius=jnp.where(radius > eps, radius, 0),
        has_arrived=climbers.has_arrived | arrives,
        founder=climbers.founder,
    )


def set_to_stride(climbers: Climbers, length: Array) -> Climbers:
    """Those that still climb will step this far along the gradient, even if that takes them down.

    BFGS creeps along the crest of a long, curved ridge. Strides cross it to and fro, and drift to
    where it is widest. A length of 0 changes nothing.
    """
    strides = (length > 0) & (climbers.radius > 0) & ~climbers.has_arrived
    identity = jnp.eye(climbers.position.shape[1], dtype=climbers.axes.dtype)
    return climbers._replace(
        height=jnp.where(strides, -jnp.inf, climbers.height),
        axes=jnp.where(strides[:, None, None], identity, climbers.axes),
        radius=jnp.where(strides, length, climbers.radius),
    )


def _straightened(position: Array, centre: Array, flat: Flags) -> Array:
    """As if the map from the cube to the normal kept the slope that it has at the centre."""
    slopes = jnp.exp(-log_normal_density(centre[:, None]))
    return jnp.where(
        np.array(flat), centre + slopes * (normal_cdf(position) - normal_cdf(centre)), position
    )


def _pooled_axes(axes: Array, chosen: Array) -> Array:
    """A tall root of the mean covariance of the first that are `chosen`."""
    ranks, slots = running_sum(chosen), np.arange(_NUM_ESTIMATES, dtype=np.int32)
    count = jnp.minimum(ranks[-1], _NUM_ESTIMATES)
    some = rows(axes, jnp.argmax(ranks > slots[:, None], axis=1))
    some = jnp.where((slots < count)[:, None, None], some, 0)
    return some.reshape(-1, axes.shape[2]) * lax.rsqrt(count.astype(axes.dtype))


def with_new_peaks(peaks: Peaks, climbers: Climbers, flat: Flags = ()) -> Peaks:
    """The highest of the old peaks and of the climbers' ends, without those that are one.

    The normal space bends a thin ridge on the `flat` axes, so ends may also be one in the cube.
    """
    ndim = climbers.position.shape[1]
    position, height, axes, founder, is_confirmed, has_stopped = (
        jnp.concatenate(pair)
        for pair in (
            (peaks.shape.centre, climbers.position),
            (peaks.height, jnp.where(climbers.has_arrived, climbers.height, -jnp.inf)),
            (peaks.shape.axes, climbers.axes),
            (peaks.founder, climbers.founder),
            (peaks.is_confirmed, jnp.zeros_like(climbers.has_arrived)),
            (jnp.ones_like(peaks.is_confirmed), climbers.radius == 0),
        )
    )
    two_floats = 2 * jnp.finfo(position.dtype).eps * (1 + abs(position))

    def take_highest(left: Array, _: None) -> tuple[Array, Peaks]:
        top = jnp.argmax(left)
        shape = Ellipsoid(position[top], *gram_schmidt_with_inverse(axes[top]))
        # A climber may count as arrived two floats short of its peak.
        closer = position + jnp.clip(shape.centre - position, -two_floats, two_floats)
        distances = jnp.fmin(shape.squared_norm(position), shape.squared_norm(closer))
        if any(flat):
            in_cube = shape.squared_norm(_straightened(position, shape.centre, flat))
            distances = jnp.fmin(distances, in_cube)
        is_top = jnp.arange(len(left)) == top
        is_near = (distances < ndim + 4) | is_top
        is_alike = jnp.abs(height - left[top]) < _SAME_HEIGHT
        agree = (distances < _SAME_PLACE) & is_alike & has_stopped
        pooled = _pooled_axes(axes, jnp.where(agree.any(), agree, is_top))
        shape = Ellipsoid(shape.centre, *gram_schmidt_with_inverse(pooled))
        log_mass = left[top] + shape.log_det + ndim / 2 * math.log(2 * math.pi)
        is_sound = jnp.isfinite(log_mass)
        peak = Peaks(
            shape=select(is_sound, shape, sphere(shape.centre, 1)),
            height=jnp.where(is_sound, left[top], -jnp.inf),
            log_mass=jnp.where(is_sound, log_mass, -jnp.inf),
            founder=founder[top],
            is_confirmed=jnp.any(is_alike & (is_confirmed | (founder != founder[top]))),
        )
        return jnp.where(is_near, -jnp.inf, left), peak

    return lax.scan(take_highest, height, length=NUM_PEAKS)[1]


def are_explained(peaks: Peaks, position: Array, height: Array) -> Array:
    """For each of these places, whether some peak accounts for its height."""
    foreseen, fall = squared_norms(peaks.shape, position) / 2, peaks.height[:, None] - height
    fits = (fall > _SHARE_OF_FALL * foreseen) | (foreseen < _LEAST_FALL * position.shape[1])
    return jnp.any(fits & (peaks.height > -jnp.inf)[:, None], axis=0)


def among_samples(
    peaks: Peaks, position: Array, log_likelihood: Array, founder: Array
) -> tuple[Array, Array]:
    """For each peak, whether one of these lies on it that is no relative of its finder, and whether
    one lies on it that is higher. It is then a saddle or a ledge of their hill, and no other mode.
    """
    white = matmul(position - peaks.shape.centre[:, None], peaks.shape.inverse)
    is_near = jnp.sum(white**2, axis=2) < 2 * position.shape[1] + 4
    is_stranger = founder != peaks.founder[:, None]
    is_higher = log_likelihood + log_normal_density(position) > peaks.height[:, None] + _SAME_HEIGHT
    return jnp.any(is_near & is_stranger, axis=1), jnp.any(is_near & is_higher, axis=1)


def shares_of_samples(peaks: Peaks, position: Array) -> Array:
    """For each peak, the share of these samples at which its Gaussian is the highest."""
    heights = peaks.top_of_gaussian[:, None] - squared_norms(peaks.shape, position) / 2
    return jnp.mean(heights == jnp.max(heights, axis=0), axis=1, dtype=position.dtype)


def has_unlike_modes(peaks: Peaks, log_shares: Array) -> Array:
    xp, centres = array_module(log_shares), peaks.shape.centre
    is_true = log_shares > LOG_SHARE_OF_TRUE_PEAK
    tops = xp.where(is_true, peaks.log_likelihood, -np.inf)
    best, widths = xp.argmax(tops), xp.linalg.norm(peaks.shape.axes, axis=1)
    is_apart = (abs(centres - centres[best]) > _APART * (widths + widths[best])).any(axis=1)
    return (is_true & is_apart & (tops < tops[best] - _UNLIKE)).any()


def unseen_share(peaks: Peaks, log_total: Array) -> Array:
    """Good and Turing's estimate: as much lies in peaks not found as in those found once."""
    xp = array_module(peaks.log_mass)
    shares = xp.exp(xp.minimum(peaks.log_mass - log_total, 0))
    return xp.minimum(xp.sum(xp.where(peaks.is_confirmed | ~(shares > 0), 0, shares)), 1)
