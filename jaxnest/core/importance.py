"""The proposal of the final phase, as kernels."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnest.geometry.chart import Chart
from jaxnest.geometry.ellipsoids import Ellipsoid
from jaxnest.geometry.mixture import (
    Mixture,
    draw_white,
    log_density_at_white,
    mixture_log_density,
)
from jaxnest.geometry.peaks import LOG_SHARE_OF_TRUE_PEAK, Peaks, shares_of_samples
from jaxnest.geometry.torus import Seam
from jaxnest.numerics.arrays import matmul
from jaxnest.numerics.kernels import kernel
from jaxnest.numerics.normal import in_support
from jaxnest.numerics.randomness import open_uniform, subkey
from jaxnest.numerics.sobol import even_uniform

# A peak needs no draws of its own where the mixture reaches this share of its height.
_COVERED = 0.5
# Held-out samples vouch for that if they give it this much of its own share of the posterior.
_WITNESSED = 0.5
# A mode is lost to them if they give it less than this of what the draws do.
_LOST = 0.1
# A peak gets no draws if they would be fewer than this share. Together, peaks get at most half.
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


@kernel()
def weigh_peaks(
    mixture: Mixture, peaks: Peaks, log_z: Array, is_measured: Array, witnesses: Array | None = None
) -> Array:
    """Each peak's share of the draws: its mass, as far as the mixture does not cover it.

    In many dimensions, a component of few points can reach a peak's height and yet cover almost
    none of it. Only held-out samples would show that, so a peak that lacks such `witnesses`, in the
    normal space, keeps draws in their place.
    """
    shape, height = mixture.space.carry(peaks.shape, peaks.top_of_gaussian)
    covered = jnp.exp(mixture_log_density(mixture, shape.centre) + log_z - height)
    shares = jnp.exp(jnp.minimum(peaks.log_mass - log_z, 0))
    weights = shares * (1 - covered / _COVERED)
    if witnesses is not None:
        due = _WITNESSED * shares / jnp.maximum(jnp.sum(shares), 1)  # those on a ridge overlap
        weights = jnp.fmax(weights, due - shares_of_samples(peaks, witnesses))
    largest = _LARGEST_LOG_SHARE + _LOG_SHARE_PER_DIMENSION * shape.centre.shape[1]
    is_misshapen = is_measured & (peaks.log_mass - log_z > largest)
    weights = jnp.where((weights > _LEAST_PEAK_WEIGHT) & ~is_misshapen, weights, 0)
    return weights / jnp.maximum(1 + jnp.sum(weights), 2 * jnp.sum(weights))


@kernel()
def share_of_lost_modes(peaks: Peaks, log_z: Array, drawn: Array, witnesses: Array) -> Array:
    """Of the `drawn` samples, on peaks that lack `witnesses`. Both are in the normal space."""
    found, witnessed = (shares_of_samples(peaks, samples) for samples in (drawn, witnesses))
    is_true = peaks.log_mass > log_z + LOG_SHARE_OF_TRUE_PEAK
    return jnp.sum(jnp.where(is_true & (witnessed < _LOST * found), found, 0))


@kernel()
def with_peaks(mixture: Mixture, peaks: Peaks, weights: Array) -> Mixture:
    frame, shape = mixture.frame, mixture.space.carry(peaks.shape, peaks.height)[0]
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
    position, log_prior = mixture.space.enter(points, seam, chart)
    return mixture_log_density(mixture, position) - log_prior


def _draws(
    mixture: Mixture, seam: Seam, uniform: Array, luck: Array, chart: Chart
) -> ImportanceDraws:
    white = draw_white(mixture, uniform)
    points, log_prior = mixture.space.leave(mixture.frame.unwhiten(white), seam, chart)
    valid = in_support(points, chart.normal)
    return ImportanceDraws(
        points=jnp.where(valid[:, None], points, 0.5),
        valid=valid,
        log_density=log_density_at_white(mixture, white) - log_prior,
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
