"""Draws just beyond the tips of a frugal run's samples, to follow a ridge that goes on there.

A surrogate cannot resolve the thin end of a bent ridge, so guided walks never enter it and the
screen passes it over. Nor can any one fit reach it, since curves hold only a short way beyond their
samples. So the first rows of each batch go to feelers, and the first stage is repeated while they
find more of the ridge.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.core import importance, screening
from jaxnest.core.importance import ImportanceDraws
from jaxnest.core.screening import Screen
from jaxnest.core.settings import Settings
from jaxnest.core.slots import Slots
from jaxnest.geometry.chart import Chart
from jaxnest.geometry.ellipsoids import Ellipsoid, fit_covariance
from jaxnest.geometry.factors import gram_schmidt_with_inverse
from jaxnest.geometry.mixture import Mixture
from jaxnest.geometry.torus import Seam
from jaxnest.numerics.arrays import float_dtype, matmul, rows
from jaxnest.numerics.kernels import kernel
from jaxnest.numerics.randomness import subkey

# A ridge has two tips, and each is the end of several axes.
_NUM_FEELERS = 4
# A feeler takes its shape from so many of the last samples.
_POINTS, _POINTS_PER_DIMENSION = 20, 4
# It is this many times as long as their spread, which about spans them, and this many as wide.
_LENGTH, _WIDTH = 3.0, 1.7
# Their share of the rows as a rule, and in a stage that is sure to be repeated.
_USUAL_SHARE, _SHARE_IN_SEARCH = 1 / 8, 2 / 3
# They count only where they are this much denser than the screened draws, whose weights would
# otherwise lose their evenness.
_LOG_LEAD = math.log(20)
# Beyond the last sample, a posterior rarely has more than this many samples' worth. Only so many
# count for each live point, since a smaller find would hardly show in the error of ln Z.
_BY_CHANCE, _SAMPLES_PER_LIVE_POINT = 4, 3.25
# A feeler often misses the ridge. So a find fades by only this factor with each stage.
_MEMORY = 0.6
# Ten times a usual final phase. What is left of the ridge then goes into the error bar.
_MOST_REPEATS = 32


class Feelers(NamedTuple):
    shapes: Ellipsoid
    """A batch of Gaussians, each centred on a tip, in the mixture's whitened space."""
    outwards: Array
    """For each, the direction in which its tip is the last sample."""
    share: Array
    """Of the rows of a batch."""
    found: Array
    """The share of the posterior that has lately been found beyond one tip."""
    most_found: Array
    by_chance: Array
    num_repeats: Array

    @property
    def find_more(self) -> Array:
        return self.found > self.by_chance

    @property
    def go_on(self) -> Array:
        return self.find_more & (self.num_repeats < _MOST_REPEATS)


def blank_feelers(settings: Settings, xp: Any) -> Feelers:
    ndim = settings.ndim
    num_samples = min(settings.training_size, _SAMPLES_PER_LIVE_POINT * settings.num_live)
    matrices = xp.zeros((min(2 * ndim, _NUM_FEELERS), ndim, ndim), float_dtype())
    vectors, zero = matrices[:, 0], xp.zeros((), float_dtype())
    return Feelers(
        shapes=Ellipsoid(vectors, matrices, matrices),
        outwards=vectors,
        share=zero,
        found=zero,
        most_found=zero,
        by_chance=zero + _BY_CHANCE / num_samples,
        num_repeats=xp.zeros((), np.int32),
    )


def _whitened(mixture: Mixture, seam: Seam, points: Array, chart: Chart) -> Array:
    return mixture.frame.whiten(mixture.space.enter(points, seam, chart)[0])


def _at_tip(last: Array, outwards: Array) -> Ellipsoid:
    """The Gaussian of the `last` samples, moved along its own slope to the first of them."""
    near = fit_covariance(last)
    slope = matmul(near.axes, outwards[:, None])
    unit = slope * lax.rsqrt(jnp.sum(slope**2))
    along = matmul(unit.T, near.axes)
    centre = near.centre + along[0] * jnp.sum(near.whiten(last[:1]) * unit.T)
    axes = _WIDTH * near.axes + (_LENGTH - _WIDTH) * unit * along
    return Ellipsoid(centre, *gram_schmidt_with_inverse(axes))


@kernel(5)
def placed(
    old: Feelers, mixture: Mixture, seam: Seam, points: Array, repeats: Array, chart: Chart
) -> Feelers:
    """At those ends of the axes where the equally weighted `points` stop most abruptly."""
    (count, ndim), axes = points.shape, mixture.frame.axes
    white, ways = _whitened(mixture, seam, points, chart), (axes / jnp.linalg.norm(axes, axis=0)).T
    ways, size = jnp.concatenate([ways, -ways]), min(_POINTS + _POINTS_PER_DIMENSION * ndim, count)
    places, last = lax.top_k(matmul(ways, white.T), size)
    ends = lax.top_k(places[:, -1] - places[:, 0], len(old.outwards))[1]
    shapes = jax.vmap(_at_tip)(white[rows(last, ends)], rows(ways, ends))
    searches = repeats & (_MEMORY * old.found > old.by_chance)
    share = jnp.where(searches, _SHARE_IN_SEARCH, _USUAL_SHARE).astype(old.share.dtype)
    return old._replace(
        shapes=shapes, outwards=rows(ways, ends), share=share, num_repeats=old.num_repeats + repeats
    )


def _alone(feelers: Feelers, proposal: Mixture) -> Mixture:
    count = len(feelers.outwards)
    return proposal._replace(components=feelers.shapes, weights=jnp.full(count, 1 / count))


def _joined(feelers: Feelers, log_own: Array, log_screened: Array) -> tuple[Array, Array]:
    """The log density of all draws, in the screened ones' unit, and where feelers count."""
    log_own += jnp.log(feelers.share / (1 - feelers.share))
    leads = log_own > log_screened + _LOG_LEAD
    return jnp.where(leads, jnp.logaddexp(log_own, log_screened), log_screened), leads


def _log_screened(
    screen: Screen, proposal: Mixture, seam: Seam, points: Array, chart: Chart
) -> Array:
    plain = importance.log_density(proposal, seam, points, chart)
    return plain + screening.log_promise(screen, points, plain, chart)


@kernel(5)
def log_density(
    feelers: Feelers, screen: Screen, proposal: Mixture, seam: Seam, points: Array, chart: Chart
) -> Array:
    log_own = importance.log_density(_alone(feelers, proposal), seam, points, chart)
    return _joined(feelers, log_own, _log_screened(screen, proposal, seam, points, chart))[0]


@kernel(5, 6)
def draw(
    feelers: Feelers,
    screen: Screen,
    proposal: Mixture,
    seam: Seam,
    words: Array,
    chart: Chart,
    size: int,
) -> ImportanceDraws:
    """A batch of screened draws, whose first rows are the feelers' own."""
    alone, count = _alone(feelers, proposal), jnp.ceil(feelers.share * size)
    own = importance.draw(alone, seam, subkey(words, 0), chart, size)
    others = screening.draw(screen, proposal, seam, words, chart, size)
    is_own = jnp.arange(size) < count
    points = jnp.where(is_own[:, None], own.points, others.points)
    log_own = importance.log_density(alone, seam, points, chart)
    log_screened = _log_screened(screen, proposal, seam, points, chart)
    log_joint, leads = _joined(
        feelers,
        jnp.where(is_own, own.log_density, log_own),
        jnp.where(is_own, log_screened, others.log_density),
    )
    own_factor = feelers.share / (1 - feelers.share) / count
    return others._replace(
        points=points,
        valid=jnp.where(is_own, own.valid & leads, others.valid),
        log_density=log_joint,
        factor=size * jnp.where(is_own, own_factor, others.factor / (size - count)),
    )


@kernel(4)
def judged(feelers: Feelers, mixture: Mixture, seam: Seam, slots: Slots, chart: Chart) -> Feelers:
    """By the draws of a first stage."""
    places = matmul(feelers.outwards, _whitened(mixture, seam, slots.points, chart).T)
    tips = jnp.sum(feelers.outwards * feelers.shapes.centre, axis=1, keepdims=True)
    beyond = jnp.max(jnp.sum(slots.weights * (places > tips), axis=1)) / jnp.sum(slots.weights)
    found = jnp.fmax(beyond, _MEMORY * feelers.found)
    return feelers._replace(found=found, most_found=jnp.maximum(found, feelers.most_found))
