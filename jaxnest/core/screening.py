"""Draws of the final phase that a surrogate picks, each from a group of candidates.

A candidate is picked in proportion to its promise g: the weight that the surrogate expects, and
never less than a floor. The draw then counts with its true weight over g, times the mean g of its
group. That has the expectation of a plain draw for any g, and far less variance for a good one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.core import importance
from jaxnest.core.importance import ImportanceDraws
from jaxnest.core.settings import Settings
from jaxnest.core.slots import Samples
from jaxnest.geometry.chart import Chart
from jaxnest.geometry.mixture import Mixture
from jaxnest.geometry.network import Training
from jaxnest.geometry.surrogate import (
    Lessons,
    Surrogate,
    blank_lessons,
    blank_surrogate,
    height,
    refitted,
    with_lessons,
)
from jaxnest.geometry.torus import Seam
from jaxnest.numerics.kernels import kernel
from jaxnest.numerics.randomness import open_uniform, subkey
from jaxnest.numerics.staging import array_module

# The least promise, in units of Z. The one that does best on held-out samples is taken, and 1 turns
# the screen off. However wrong the surrogate, no weight grows by more than the inverse of this.
_FLOORS = np.array([0.02, 0.1, 0.4, 1])
# A group has this many candidates for each that an effective plain draw takes, up to the most. Its
# own noise then adds the inverse to the variance of a draw.
_CANDIDATES, _MOST_CANDIDATES = 32, 256
# Enough to tell how much weight the surrogate imagines.
_TRIAL_CANDIDATES = 4096
# Slower and longer than between rounds, as the weights need ln L to a fraction of a nat.
_MOST_STEPS, _RATE = 2500, 0.01
# For a target rougher than this error, the steps fall in proportion, to the least.
_FINE_TARGET, _LEAST_STEPS = 0.01, 500
# Away from a blind spot, a surrogate is rarely too low by this many nats plus so many of its
# typical errors. Without the second part, a merely rough one would widen the error bar tenfold.
_LARGE_ERROR, _TYPICAL_ERRORS = 0.5, 3


class Screen(NamedTuple):
    surrogate: Surrogate
    lessons: Lessons
    """The draws so far."""
    log_unit: Array
    """Of the promise, less the surrogate's level."""
    floor: Array
    group_size: Array
    may_rehearse: Array
    """Whether annealed paths would follow the surrogate."""


def blank_screen(settings: Settings, xp: Any) -> Screen:
    surrogate = blank_surrogate(settings.chart.periodic, xp)
    return Screen(
        surrogate=surrogate,
        lessons=blank_lessons(2 * settings.num_slots, settings.ndim, xp),
        log_unit=surrogate.level,
        floor=surrogate.scale,
        group_size=xp.ones((), np.int32),
        may_rehearse=xp.ones((), bool),
    )


def _expected_weights(screen: Screen, points: Array, log_density: Array, chart: Chart) -> Array:
    """A group could not average out a larger one."""
    log_weights = height(screen.surrogate, points, chart.periodic) - screen.log_unit - log_density
    return jnp.fmin(jnp.exp(log_weights), screen.group_size)


def _promise(floor: Any, expected_weights: Array) -> Array:
    return floor + (1 - floor) * expected_weights


@kernel(3)
def log_promise(screen: Screen, points: Array, log_density: Array, chart: Chart) -> Array:
    return jnp.log(_promise(screen.floor, _expected_weights(screen, points, log_density, chart)))


def blind_share(weights: Array, errors: Array, counts: Any = True) -> Array:
    """Of the weight of new points, the part that the surrogate was far too low to foresee.

    It has picked the nested samples and learned from them, so they cannot show where it is blind.
    New points show the rims of such places, and about as much again lies beyond.
    """
    xp = array_module(weights, errors)
    weights, errors = weights / weights.sum(), xp.where(weights > 0, errors, 0)
    large = _LARGE_ERROR + _TYPICAL_ERRORS * xp.sum(weights * xp.sqrt(abs(errors))) ** 2
    unforeseen = -xp.expm1(-xp.where(counts & (errors > large), errors, 0))
    return xp.fmax(xp.sum(weights * unforeseen), 0)


@kernel(6)
def blind_share_of_draws(
    screen: Screen,
    proposal: Mixture,
    seam: Seam,
    draws: Samples,
    weights: Array,
    log_cap: Array,
    chart: Chart,
) -> Array:
    """The floor keeps in reach all but those places where the proposal is thin too."""
    heights = draws.log_likelihood - screen.surrogate.level
    errors = heights - height(screen.surrogate, draws.points, chart.periodic)
    log_density = importance.log_density(proposal, seam, draws.points, chart)
    is_remote = heights - screen.log_unit - log_density - jnp.log(screen.floor) > log_cap
    return blind_share(weights, errors, is_remote & (screen.floor < 1))


@kernel(5)
def taught(
    words: Array, screen: Screen, own: Samples, typical: Samples, target_error: Array, chart: Chart
) -> Surrogate:
    """From the draws so far, and the nested samples that are not held out."""
    values = typical.log_likelihood
    level = jnp.max(values) + jnp.mean(values - jnp.max(values))
    scale = jnp.maximum(jnp.sqrt(jnp.mean((values - level) ** 2)), 1)
    lessons = with_lessons(screen.lessons, *own, len(own.points) + len(screen.lessons.points))
    network, periodic = screen.surrogate.network, chart.periodic
    share = jnp.where(target_error < np.inf, _FINE_TARGET / target_error, 1)
    num_steps = jnp.clip(share * _MOST_STEPS, _LEAST_STEPS, _MOST_STEPS).astype(np.int32)
    training = Training(num_steps=num_steps, rate=_RATE)
    return refitted(words, network, lessons, typical.points, level, scale, periodic, training)


@kernel(7)
def tuned(
    words: Array,
    screen: Screen,
    proposal: Mixture,
    seam: Seam,
    judges: Samples,
    log_z: Array,
    at_peaks: tuple[Samples, Array] | None,
    chart: Chart,
) -> Screen:
    """`judges` are held-out samples. The scouts' peaks, which may have none, join them with their
    shares of Z.
    """
    log_density = importance.log_density(proposal, seam, judges.points, chart)
    weights = jnp.fmin(jnp.exp(judges.log_likelihood - log_z - log_density), _MOST_CANDIDATES)
    size = jnp.clip(_CANDIDATES * jnp.mean(weights), _CANDIDATES, _MOST_CANDIDATES).astype(np.int32)
    screen = screen._replace(log_unit=log_z - screen.surrogate.level, group_size=size)
    trial = importance.draw(proposal, seam, words, chart, _TRIAL_CANDIDATES)
    floors = _FLOORS.astype(weights.dtype)
    at_judges, at_trial = (
        _promise(floors[:, None], _expected_weights(screen, *where, chart))
        for where in ((judges.points, log_density), (trial.points, trial.log_density))
    )
    second_moments = jnp.mean(weights / at_judges, axis=1)
    if at_peaks is not None:
        peaks, shares = at_peaks
        guesses = screen.surrogate.level + height(screen.surrogate, peaks.points, chart.periodic)
        known = jnp.fmin(jnp.exp(guesses - peaks.log_likelihood), 1)
        second_moments += jnp.sum(shares / _promise(floors[:, None], known), axis=1)
    floor = jnp.asarray(floors)[jnp.argmin(second_moments * jnp.mean(at_trial, axis=1))]
    return screen._replace(floor=floor, group_size=jnp.where(floor < 1, size, 1))


@kernel(4, 5)
def draw(
    screen: Screen, proposal: Mixture, seam: Seam, words: Array, chart: Chart, size: int
) -> ImportanceDraws:
    def candidates(index: Array) -> ImportanceDraws:
        new = importance.draw(proposal, seam, subkey(words, index), chart, size)
        expected = _expected_weights(screen, new.points, new.log_density, chart)
        promise = _promise(screen.floor, expected) * new.valid
        return new._replace(log_density=new.log_density + jnp.log(promise), factor=promise)

    def consider(index: Array, old: ImportanceDraws) -> ImportanceDraws:
        new = candidates(index)
        total = old.factor + new.factor
        wins = new.luck * total < new.factor
        return jax.tree.map(
            lambda a, b: jnp.where(wins.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old
        )._replace(factor=total)

    none = jax.tree.map(jnp.zeros_like, jax.eval_shape(candidates, jnp.int32(0)))
    start = none._replace(points=none.points + 0.5)
    picked = lax.fori_loop(jnp.int32(1), screen.group_size + 1, consider, start)
    return picked._replace(
        factor=picked.factor / screen.group_size, luck=open_uniform(words, (size,))
    )
