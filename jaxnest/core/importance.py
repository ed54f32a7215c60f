"""The proposal of the final phase, as kernels.

The mixture lives where the prior is a standard normal, so that it has no faces to spill over and
fits unconstrained parameters exactly. Periodic axes are first cut at their `seam`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxnest.core.settings import Settings
from jaxnest.geometry.circle import Periodic, find_seam, wrap
from jaxnest.geometry.mixture import Mixture, draw_mixture, fit_mixture, mixture_log_density
from jaxnest.numerics.arrays import clip_to_cube, in_cube
from jaxnest.numerics.kernels import kernel
from jaxnest.numerics.randomness import open_uniform

# For each live point. The samples that carry weight grow in number with the dimension.
_TRAINING_POINTS, _TRAINING_POINTS_PER_DIMENSION = 1.25, 0.5
# A component with fewer points than these fits their noise.
_POINTS_PER_PARAMETER, _SPARE_POINTS = 3, 12
# Every draw costs a density from each.
_MAX_COMPONENTS = 96


class ImportanceDraws(NamedTuple):
    points: Array
    valid: Array
    log_density: Array
    luck: Array
    """Uniform numbers that decide which draw a slot keeps."""


def training_size(settings: Settings) -> int:
    each = _TRAINING_POINTS + _TRAINING_POINTS_PER_DIMENSION * settings.ndim
    return int(settings.num_live * each)


def num_components(settings: Settings) -> int:
    parameters = (settings.ndim + 1) * (settings.ndim + 2) // 2
    affordable = training_size(settings) // (_POINTS_PER_PARAMETER * parameters + _SPARE_POINTS)
    return min(max(affordable, 1), _MAX_COMPONENTS)


def _density_in_cube(mixture: Mixture, normal: Array) -> Array:
    log_prior = -0.5 * (jnp.sum(normal**2, axis=1) + normal.shape[1] * math.log(2 * math.pi))
    return mixture_log_density(mixture, normal) - log_prior


@kernel(1, 2)
def fit(points: Array, periodic: Periodic, count: int) -> tuple[Mixture, Array]:
    """A mixture of `count` components, and its seam."""
    seam = find_seam(points, periodic)
    unrolled = wrap(points - seam, periodic)
    return fit_mixture(ndtri(clip_to_cube(unrolled)), unrolled, count), seam


@kernel(3)
def log_density(mixture: Mixture, seam: Array, points: Array, periodic: Periodic) -> Array:
    return _density_in_cube(mixture, ndtri(clip_to_cube(wrap(points - seam, periodic))))


@kernel(3, 4)
def draw(
    mixture: Mixture, seam: Array, words: Array, periodic: Periodic, size: int
) -> ImportanceDraws:
    uniform = open_uniform(words, (len(seam) + 3, size))
    normal = draw_mixture(mixture, uniform[1:])
    quantiles = 0.5 * lax.erfc(-(0.5**0.5) * normal)  # compiles faster than ndtr
    points = wrap(clip_to_cube(quantiles) + seam, periodic)
    valid = in_cube(points)
    return ImportanceDraws(
        points=jnp.where(valid[:, None], points, 0.5),
        valid=valid,
        log_density=_density_in_cube(mixture, normal),
        luck=uniform[0],
    )
