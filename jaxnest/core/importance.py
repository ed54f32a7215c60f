"""The proposal of the final phase, as kernels.

The mixture lives where the prior is a standard normal, so that it has no faces to spill over and
fits unconstrained parameters exactly. Periodic axes are first cut at their `seam`. But that map
bends a ridge which is straight under a flat prior, so the axes of such a ridge stay as they are.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnest.geometry.chart import Chart
from jaxnest.geometry.ellipsoids import Ellipsoid
from jaxnest.geometry.factors import gram_schmidt_with_inverse
from jaxnest.geometry.mixture import (
    Mixture,
    draw_white,
    log_density_at_white,
    mixture_log_density,
)
from jaxnest.geometry.peaks import Peaks
from jaxnest.geometry.taper import Taper
from jaxnest.geometry.torus import Seam
from jaxnest.numerics.arrays import matmul
from jaxnest.numerics.kernels import kernel
from jaxnest.numerics.normal import in_support, log_normal_density, normal_cdf
from jaxnest.numerics.randomness import open_uniform, subkey
from jaxnest.numerics.sobol import even_uniform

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


def log_prior_at(position: Array, straight: Array) -> Array:
    return jnp.sum(jnp.where(straight, 0, log_normal_density(position[..., None])), axis=-1)


def position_of(points: Array, seam: Seam, straight: Array, chart: Chart) -> Array:
    return jnp.where(straight, points, chart.to_normal(points, seam))


def to_tube(taper: Taper | None, position: Array) -> tuple[Array, Any]:
    return (position, 0) if taper is None else taper.to_tube(position)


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
    position = position_of(points, seam, mixture.straight, chart)
    tube, log_volume = to_tube(mixture.taper, position)
    log_prior = log_prior_at(position, mixture.straight)
    return mixture_log_density(mixture, tube) - log_volume - log_prior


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
        log_density=log_density - log_prior_at(position, mixture.straight),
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
