"""The proposal of the final phase, as kernels.

The mixture lives where the prior is a standard normal, so that it has no faces to spill over and
fits unconstrained parameters exactly. Periodic axes are first cut at their `seam`. But that map
bends a ridge which is straight under a flat prior, so the axes of such a ridge stay as they are.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.core.settings import Settings
from jaxnest.core.slots import Samples
from jaxnest.geometry.chart import Chart
from jaxnest.geometry.ellipsoids import Ellipsoid
from jaxnest.geometry.factors import gram_schmidt_with_inverse
from jaxnest.geometry.mixture import (
    Mixture,
    blank_mixture,
    draw_white,
    fit_mixture,
    log_density_at_white,
    mixture_log_density,
)
from jaxnest.geometry.peaks import Peaks
from jaxnest.geometry.taper import Taper, axis_of_funnel, blank_taper, fit_taper
from jaxnest.geometry.torus import Seam
from jaxnest.numerics.arrays import matmul
from jaxnest.numerics.kernels import kernel
from jaxnest.numerics.normal import in_support, log_normal_density, normal_cdf
from jaxnest.numerics.randomness import open_uniform, subkey
from jaxnest.numerics.sobol import even_uniform
from jaxnest.numerics.staging import array_module, select

# A component with fewer points than these fits their noise.
_POINTS_PER_PARAMETER, _SPARE_POINTS = 3, 12
# Every draw costs a density from each.
_MAX_COMPONENTS = 96
# About the cap of a stage, so that fits are compared by what their draws would bring.
_LARGEST_WEIGHT = 100.0
# Even draws gain more on one Gaussian, which has no jumps from component to component.
_HANDICAP = 1.1
# A bend hardly matters to a posterior that is not this much longer than wide.
_RIDGE_ASPECT = 3
# Less of the posterior on ridges is not worth another fit.
_LEAST_RIDGE_SHARE = 0.1
# A peak needs no draws of its own where the mixture reaches this share of its height.
_COVERED = 0.5
# Nor if they would be fewer than this share. Together, peaks get at most half.
_LEAST_PEAK_WEIGHT = 1e-4
# A peak that claims far more than all the evidence that the draws found has the wrong shape.
# Small errors in its widths add up over the axes.
_LARGEST_LOG_SHARE, _LOG_SHARE_PER_DIMENSION = 2.0, 0.04


class ImportanceDraws(NamedTuple):
    points: Array
    valid: Array
    log_density: Array
    luck: Array
    """Uniform numbers that decide which draw a slot keeps."""
    factor: Array
    """On each weight, once it is capped."""


def num_components(settings: Settings) -> int:
    parameters = (settings.ndim + 1) * (settings.ndim + 2) // 2
    affordable = settings.training_size // (_POINTS_PER_PARAMETER * parameters + _SPARE_POINTS)
    return min(max(affordable, 1), _MAX_COMPONENTS)


def _log_prior(position: Array, straight: Array) -> Array:
    return jnp.sum(jnp.where(straight, 0, log_normal_density(position[..., None])), axis=-1)


def _position(points: Array, seam: Seam, straight: Array, chart: Chart) -> Array:
    return jnp.where(straight, points, chart.to_normal(points, seam))


def _to_tube(taper: Taper | None, position: Array) -> tuple[Array, Any]:
    return (position, 0) if taper is None else taper.to_tube(position)


@kernel(4, 5)
def fit(
    samples: Samples,
    seam: Seam,
    straight: Array,
    num_used: Array,
    chart: Chart,
    count: int,
    taper: Taper | None = None,
) -> Mixture:
    """A mixture with room for `count` components. An ln L that is not known is given as -inf."""
    normal = chart.to_normal(samples.points, seam)
    position = jnp.where(straight, samples.points, normal)
    heights = samples.log_likelihood - jnp.max(samples.log_likelihood)
    # The cube shows the gaps between modes best, but a far tail has no floats there.
    seeding = jnp.where(jnp.array(chart.normal), normal / 4, normal_cdf(normal))
    tube, log_volume = _to_tube(taper, position)
    if taper is not None:
        seeding = jnp.where(taper.axis.any(), tube / jnp.std(tube, axis=0), seeding)
    log_target = heights + _log_prior(position, straight) + log_volume
    mixture = fit_mixture(tube, log_target, seeding, count, num_used)
    return mixture._replace(straight=straight, taper=taper)


def _on_ridges(mixture: Mixture) -> Array:
    """For each axis, whether the others nearly fix it in a fair share of the components."""
    frame, components = mixture.frame, mixture.components
    variances = jnp.sum(matmul(components.axes, frame.axes) ** 2, axis=1)
    precisions = jnp.sum(matmul(frame.inverse, components.inverse) ** 2, axis=2)
    is_thin = variances * precisions > _RIDGE_ASPECT**2
    return jnp.sum(mixture.weights[:, None] * is_thin, axis=0) > _LEAST_RIDGE_SHARE


def funnel_in(samples: Samples, chart: Chart) -> Array:
    """Marks its axis, if there is one."""
    xp, points = array_module(samples.points), samples.points
    log_prior = -0.5 * xp.sum((points * np.array(chart.normal)) ** 2, axis=1)
    return axis_of_funnel(points * ~np.array(chart.periodic), samples.log_likelihood + log_prior)


class _Search(NamedTuple):
    size: Array
    """Of the next fit to try, or 0 if there is none."""
    straight: Array
    is_tapered: Array
    best: tuple[Mixture, Array]
    least_score: Array


@kernel(4, 5)
def best_fit(
    samples: Samples,
    others: Array,
    log_heights: Array,
    seam: Seam,
    chart: Chart,
    count: int,
    funnel: Array | None = None,
) -> tuple[Mixture, Array]:
    """One Gaussian or `count` components, each also with its ridges kept straight, and last with a
    taper along the `funnel`: whichever leaves the smallest weights at `others` of the posterior,
    where ln (L / Z) is known.

    Also the mean of those log weights. It is a divergence, so below 0 it shows that Z is too high.
    """
    is_flat = np.array(chart.uniform) & ~np.array(chart.periodic)
    no_taper = None if funnel is None else blank_taper(len(is_flat))
    has_funnel = np.False_ if funnel is None else funnel.any()

    def taper_of(search: _Search) -> Taper | None:
        if funnel is None:
            return None
        position = _position(samples.points, seam, search.straight, chart)
        is_in_cube = (funnel & is_flat & ~search.straight).any()
        return lax.cond(
            search.is_tapered, lambda: fit_taper(position, funnel, is_in_cube), lambda: no_taper
        )

    def try_fit(search: _Search) -> _Search:
        size, straight, is_tapered, best, least_score = search
        mixture = fit(samples, seam, straight, size, chart, count, taper_of(search))
        log_weights = log_heights - log_density(mixture, seam, others, chart)
        mean_weight = jnp.mean(jnp.fmin(jnp.exp(log_weights), _LARGEST_WEIGHT))
        score = jnp.where(size > 1, _HANDICAP * mean_weight, mean_weight)
        best = select(score < least_score, (mixture, jnp.mean(log_weights)), best)
        ridges = is_flat & _on_ridges(mixture) & ~straight.any() & ~is_tapered
        has_plain_left = ridges.any() | (size < count)
        tapers = has_funnel & ~has_plain_left & ~is_tapered
        return _Search(
            size=jnp.where(
                ridges.any(), size, count * (has_plain_left | tapers).astype(size.dtype)
            ),
            straight=jnp.where(tapers, best[0].straight, ridges),
            is_tapered=tapers,
            best=best,
            least_score=jnp.minimum(score, least_score),
        )

    blank = blank_mixture(len(is_flat), count)._replace(taper=no_taper)
    worst = jnp.full((), jnp.inf, log_heights.dtype)
    start = _Search(
        size=jnp.int32(1),
        straight=blank.straight,
        is_tapered=jnp.zeros((), bool),
        best=(blank, worst),
        least_score=worst,
    )
    return lax.while_loop(lambda search: search.size > 0, try_fit, start).best


def _in_space_of(mixture: Mixture, peaks: Peaks) -> Peaks:
    (centre, axes, inverse), straight = peaks.shape, mixture.straight
    log_slopes = jnp.where(straight, log_normal_density(centre[..., None]), 0)
    slopes = jnp.exp(log_slopes)
    centre = jnp.where(straight, normal_cdf(centre), centre)
    axes, inverse = axes * slopes[:, None], inverse / slopes[:, :, None]
    height = peaks.height - jnp.sum(log_slopes, axis=1)
    if (taper := mixture.taper) is not None:
        tails = jnp.broadcast_to(centre[:, None], axes.shape)
        in_tube = jax.jvp(jax.vmap(lambda each: taper.to_tube(each)[0]), (tails,), (axes,))[1]
        axes, inverse = jax.vmap(gram_schmidt_with_inverse)(in_tube)
        centre, log_volume = taper.to_tube(centre)
        height += log_volume
    return peaks._replace(shape=Ellipsoid(centre, axes, inverse), height=height)


@kernel()
def weigh_peaks(mixture: Mixture, peaks: Peaks, log_z: Array, is_measured: Array) -> Array:
    """Each peak's share of the draws: its mass, as far as the mixture does not cover it."""
    peaks = _in_space_of(mixture, peaks)
    position = peaks.shape.centre
    covered = jnp.exp(mixture_log_density(mixture, position) + log_z - peaks.height)
    weights = jnp.exp(jnp.minimum(peaks.log_mass - log_z, 0)) * (1 - covered / _COVERED)
    largest = _LARGEST_LOG_SHARE + _LOG_SHARE_PER_DIMENSION * position.shape[1]
    is_misshapen = is_measured & (peaks.log_mass - log_z > largest)
    weights = jnp.where((weights > _LEAST_PEAK_WEIGHT) & ~is_misshapen, weights, 0)
    return weights / jnp.maximum(1 + jnp.sum(weights), 2 * jnp.sum(weights))


@kernel()
def with_peaks(mixture: Mixture, peaks: Peaks, weights: Array) -> Mixture:
    frame, shape = mixture.frame, _in_space_of(mixture, peaks).shape
    added = Ellipsoid(
        frame.whiten(shape.centre),
        matmul(shape.axes, frame.inverse),
        matmul(frame.axes, shape.inverse),
    )

    def join(fitted: Array, new: Array) -> Array:
        is_used = (weights > 0).reshape(-1, *[1] * (new.ndim - 1))
        return jnp.concatenate([fitted, jnp.where(is_used, new, fitted[0])])

    return mixture._replace(
        components=jax.tree.map(join, mixture.components, added),
        weights=jnp.concatenate([mixture.weights * (1 - jnp.sum(weights)), weights]),
    )


@kernel(3)
def log_density(mixture: Mixture, seam: Seam, points: Array, chart: Chart) -> Array:
    position = _position(points, seam, mixture.straight, chart)
    tube, log_volume = _to_tube(mixture.taper, position)
    return mixture_log_density(mixture, tube) - log_volume - _log_prior(position, mixture.straight)


def _draws(
    mixture: Mixture, seam: Seam, uniform: Array, luck: Array, chart: Chart
) -> ImportanceDraws:
    white = draw_white(mixture, uniform)
    position, log_density = mixture.frame.unwhiten(white), log_density_at_white(mixture, white)
    if mixture.taper is not None:
        position, log_volume = mixture.taper.from_tube(position)
        log_density -= log_volume
    points = jnp.where(mixture.straight, position, chart.from_normal(position, seam))
    valid = in_support(points, chart.normal)
    return ImportanceDraws(
        points=jnp.where(valid[:, None], points, 0.5),
        valid=valid,
        log_density=log_density - _log_prior(position, mixture.straight),
        luck=luck,
        factor=jnp.ones((), points.dtype),
    )


@kernel(3, 4)
def draw(mixture: Mixture, seam: Seam, words: Array, chart: Chart, size: int) -> ImportanceDraws:
    uniform = open_uniform(words, (len(seam.offset) + 3, size))
    return _draws(mixture, seam, uniform[1:], uniform[0], chart)


@kernel(4, 5)
def draw_evenly(
    mixture: Mixture, seam: Seam, words: Array, batch: Array, chart: Chart, size: int
) -> ImportanceDraws:
    """One of the batches that share these `words`. The evenest numbers pick the components."""
    uniform = even_uniform(words, batch, len(seam.offset) + 2, size)[::-1]
    return _draws(mixture, seam, uniform, open_uniform(subkey(words, batch + 1), (size,)), chart)
