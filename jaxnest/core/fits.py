"""Fitting the proposal of the final phase, and choosing among the fits."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.core.importance import log_density
from jaxnest.core.settings import Settings
from jaxnest.core.slots import Samples
from jaxnest.geometry.chart import Chart
from jaxnest.geometry.mixture import Mixture, blank_mixture, fit_mixture
from jaxnest.geometry.space import Space
from jaxnest.geometry.spine import find_spine
from jaxnest.geometry.taper import Taper, blank_taper, fit_taper
from jaxnest.geometry.torus import Seam
from jaxnest.numerics.arrays import matmul
from jaxnest.numerics.kernels import kernel
from jaxnest.numerics.normal import normal_cdf
from jaxnest.numerics.staging import array_module, select

# A component with fewer points than these fits their noise.
_POINTS_PER_PARAMETER, _SPARE_POINTS = 3, 12
# Every draw costs a density from each.
_MAX_COMPONENTS = 96
# About the cap of a stage, so that fits are compared by what their draws would bring.
_LARGEST_WEIGHT = 100.0
# Even draws gain more on one Gaussian, which has no jumps from component to component.
_HANDICAP = 1.1
# A taper also reaches beyond the tips of a ridge, where the judges may have no sample to show it.
_CREDIT_OF_TAPER = 1.5
# A bend hardly matters to a posterior that is not this much longer than wide.
_RIDGE_ASPECT = 3
# Less of the posterior on ridges is not worth another fit.
_LEAST_RIDGE_SHARE = 0.1


def num_components(settings: Settings) -> int:
    parameters = (settings.ndim + 1) * (settings.ndim + 2) // 2
    affordable = settings.training_size // (_POINTS_PER_PARAMETER * parameters + _SPARE_POINTS)
    return min(max(affordable, 1), _MAX_COMPONENTS)


def no_taper(settings: Settings, xp: Any) -> Taper | None:
    return blank_taper(settings.ndim, xp) if settings.tapers else None


def blank_fit(settings: Settings, xp: Any) -> Mixture:
    blank = blank_mixture(settings.ndim, num_components(settings), xp)
    return blank.with_taper(no_taper(settings, xp))


@kernel(4, 5)
def fit(
    samples: Samples, seam: Seam, space: Space, num_used: Array, chart: Chart, count: int
) -> Mixture:
    """A mixture with room for `count` components. An ln L that is not known is given as -inf."""
    position, log_prior = space.enter(samples.points, seam, chart)
    log_target = samples.log_likelihood - jnp.max(samples.log_likelihood) + log_prior
    normal = chart.to_normal(samples.points, seam)
    # The cube shows the gaps between modes best, but a far tail has no floats there.
    seeding = jnp.where(jnp.array(chart.normal), normal / 4, normal_cdf(normal))
    if space.taper is not None:
        seeding = jnp.where(space.taper.axis.any(), position / jnp.std(position, axis=0), seeding)
    return fit_mixture(position, log_target, seeding, count, num_used)._replace(space=space)


def _on_ridges(mixture: Mixture) -> Array:
    """For each axis, whether the others nearly fix it in a fair share of the components."""
    frame, components = mixture.frame, mixture.components
    variances = jnp.sum(matmul(components.axes, frame.axes) ** 2, axis=1)
    precisions = jnp.sum(matmul(frame.inverse, components.inverse) ** 2, axis=2)
    is_thin = variances * precisions > _RIDGE_ASPECT**2
    return jnp.sum(mixture.weights[:, None] * is_thin, axis=0) > _LEAST_RIDGE_SHARE


def spine_of(samples: Samples, chart: Chart) -> Array:
    """Marks the axis for a taper, if there is one."""
    xp, points = array_module(samples.points), samples.points
    log_prior = -0.5 * xp.sum((points * np.array(chart.normal)) ** 2, axis=1)
    return find_spine(points * ~np.array(chart.periodic), samples.log_likelihood + log_prior)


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
    spine: Array | None = None,
) -> tuple[Mixture, Array]:
    """One Gaussian or `count` components, each also with its ridges kept straight, and last with a
    taper along the `spine`: whichever leaves the smallest weights at `others` of the posterior,
    where ln (L / Z) is known.

    Also the mean of those log weights. It is a divergence, so below 0 it shows that Z is too high.
    """
    is_flat = np.array(chart.uniform) & ~np.array(chart.periodic)
    untapered = None if spine is None else blank_taper(len(is_flat))
    has_spine = np.False_ if spine is None else spine.any()

    def space_of(search: _Search) -> Space:
        plain = Space(search.straight)
        if spine is None:
            return plain

        def fitted_taper() -> Taper:
            is_in_cube = (spine & is_flat & ~search.straight).any()
            return fit_taper(plain.enter(samples.points, seam, chart)[0], spine, is_in_cube)

        return plain._replace(taper=lax.cond(search.is_tapered, fitted_taper, lambda: untapered))

    def try_fit(search: _Search) -> _Search:
        size, straight, is_tapered, best, least_score = search
        mixture = fit(samples, seam, space_of(search), size, chart, count)
        log_weights = log_heights - log_density(mixture, seam, others, chart)
        mean_weight = jnp.mean(jnp.fmin(jnp.exp(log_weights), _LARGEST_WEIGHT))
        score = jnp.where(size > 1, _HANDICAP * mean_weight, mean_weight)
        # A taper of NaNs must not win by its credit where all the other fits are poor.
        has_credit = is_tapered & jnp.isfinite(log_weights).any()
        score = jnp.where(has_credit, score / _CREDIT_OF_TAPER, score)
        best = select(score < least_score, (mixture, jnp.mean(log_weights)), best)
        ridges = is_flat & _on_ridges(mixture) & ~straight.any() & ~is_tapered
        has_plain_left = ridges.any() | (size < count)
        tapers = has_spine & ~has_plain_left & ~is_tapered
        next_size = count * (has_plain_left | tapers).astype(size.dtype)
        return _Search(
            size=jnp.where(ridges.any(), size, next_size),
            straight=jnp.where(tapers, best[0].space.straight, ridges),
            is_tapered=tapers,
            best=best,
            least_score=jnp.minimum(score, least_score),
        )

    blank = blank_mixture(len(is_flat), count).with_taper(untapered)
    worst = jnp.full((), jnp.inf, log_heights.dtype)
    start = _Search(
        size=jnp.int32(1),
        straight=blank.space.straight,
        is_tapered=jnp.zeros((), bool),
        best=(blank, worst),
        least_score=worst,
    )
    return lax.while_loop(lambda search: search.size > 0, try_fit, start).best
