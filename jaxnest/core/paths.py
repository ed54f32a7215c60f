"""Annealed paths between a wide mixture q and the posterior p, as kernels.

A path takes one short move at each of a series of densities q^(1 - β) p^β, and sums the changes of
ln density on its way. Forward paths start from q, and that sum is the log of an unbiased estimate
of Z. Backward paths start from posterior samples, and show the weights that forward ones are too
few to reach.

The moves are isokinetic, and each keeps most of the last one's direction. A rejection reverses it.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.geometry.chart import Chart
from jaxnest.geometry.ellipsoids import Ellipsoid
from jaxnest.geometry.isokinetic import turned, with_full_speed
from jaxnest.geometry.mixture import Mixture, draw_white, framed_by_widths, log_density_at_white
from jaxnest.geometry.tails import Squeeze
from jaxnest.geometry.torus import Seam
from jaxnest.numerics.arrays import matmul, once
from jaxnest.numerics.kernels import kernel
from jaxnest.numerics.normal import in_support, log_normal_density
from jaxnest.numerics.randomness import open_uniform, subkey, to_gaussian
from jaxnest.numerics.staging import select
from jaxnest.numerics.sums import sums

NUM_KNOTS = 33
# More get less out of a gradient, and one spends too much of its time on random numbers.
LEAPS_PER_MOVE = 2
# β = expm1(this x level) / expm1(this), so that equal steps in level reach down to β of 1e-6.
_LOG_RANGE = 14.0
# A move's step lies between these multiples of the nominal one, and by this power mostly near the
# larger. The few short ones carry a path through narrow places.
_SHORTEST_STEP, _LONGEST_STEP, _JITTER_POWER = 0.15, 1.3, 6
# In standard deviations, the way over which a path forgets its direction. Thrice as far did alike.
_MEMORY = 0.6
# A path's luck drifts by this with each move, in place of being drawn anew. So its rejections come
# in runs, with long straight stretches between them (Neal 2020).
_DRIFT_OF_LUCK = 0.06
# q is wider than the fit by this over the root of the dimension, which costs alike in any.
_WIDENING = 2.0


class Schedule(NamedTuple):
    """The knots are evenly spaced along a path, and interpolated."""

    levels: Array
    log_steps: Array
    num_moves: Array


class Spot(NamedTuple):
    """Points at which the likelihood is known. Positions and gradients are in the paths' frame."""

    position: Array
    points: Array
    log_likelihood: Array
    log_q: Array
    log_ratio: Array
    """ln p - ln q."""
    q_gradient: Array
    ratio_gradient: Array


class Paths(NamedTuple):
    """The forward ones come first."""

    squeeze: Squeeze
    """Of the normal space. The frame and q lie in its image."""
    frame: Ellipsoid
    """The moves' metric. With one mode, it is also the fit."""
    modes: Mixture
    """q in that frame, if it has several modes. Otherwise its weights are zero."""
    spot: Spot
    position: Array
    """Of the move under way, with its `velocity` and its `step`."""
    normal: Array
    velocity: Array
    step: Array
    energy: Array
    """That of the move's start, less what its turns have taken up."""
    way_back: Array
    """The velocity if it is rejected."""
    luck: Array
    """Uniform from -1 to 1. A move must keep this share of the density."""
    log_weights: Array
    lengths: Array
    """Between the knots: the forward paths' spread of ln weight, summed over the moves."""
    accepted: Array
    """Likewise, the shares of the forward moves that were accepted."""

    @property
    def room(self) -> int:
        """For so many modes."""
        return len(self.modes.weights)


class Candidates(NamedTuple):
    points: Array
    valid: Array


class Course(NamedTuple):
    """What does not change along the paths."""

    chart: Chart
    num_forward: int


def _at(knots: Array, schedule: Schedule, index: Array) -> Array:
    place = jnp.clip(index / schedule.num_moves, 0, 1).astype(knots.dtype) * (NUM_KNOTS - 1)
    below = jnp.minimum(place.astype(jnp.int32), NUM_KNOTS - 2)
    return knots[below] + (place - below) * (knots[below + 1] - knots[below])


def _beta(schedule: Schedule, index: Array) -> Array:
    beta = jnp.expm1(_LOG_RANGE * _at(schedule.levels, schedule, index)) / math.expm1(_LOG_RANGE)
    return jnp.where(index >= schedule.num_moves, 1, beta)


def _each(course: Course, paths: Paths, both: Array) -> Array:
    """From the value of the forward paths and that of the backward ones."""
    return jnp.where(np.arange(len(paths.step)) < course.num_forward, both[0], both[1])


def _indices(schedule: Schedule, move: Array) -> Array:
    return jnp.stack([move + 1, schedule.num_moves - move])


def _force(spot: Spot, beta: Array) -> Array:
    force = spot.q_gradient + beta[:, None] * spot.ratio_gradient
    return jnp.where(jnp.isfinite(force), force, 0)


def _potential(spot: Spot, beta: Array) -> Array:
    return -spot.log_q - beta * spot.log_ratio


def blank_paths(modes: Mixture, count: int, xp: Any = jnp) -> Paths:
    def zeros(*shape: int) -> Array:
        return xp.zeros(shape, modes.weights.dtype)

    ndim = len(modes.frame.centre)
    vectors, numbers = zeros(count, ndim), zeros(count)
    spot = Spot(
        position=vectors,
        points=vectors,
        log_likelihood=numbers,
        log_q=numbers,
        log_ratio=numbers,
        q_gradient=vectors,
        ratio_gradient=vectors,
    )
    return Paths(
        squeeze=Squeeze(centre=zeros(ndim), rate=zeros(ndim)),
        frame=modes.frame,
        modes=modes,
        spot=spot,
        position=vectors,
        normal=vectors,
        velocity=vectors,
        step=numbers,
        energy=numbers,
        way_back=vectors,
        luck=numbers,
        log_weights=numbers,
        lengths=zeros(NUM_KNOTS - 1),
        accepted=zeros(NUM_KNOTS - 1),
    )


def _widening(ndim: int) -> float:
    return 1 + _WIDENING / ndim**0.5


@kernel(6)
def start_paths(
    words: Array,
    squeeze: Squeeze,
    gaussian: Ellipsoid,
    modes: Mixture,
    samples: Array,
    seam: Seam,
    course: Course,
) -> Paths:
    """q is wider than the fit: a path gains little weight from a tail that q has cut off."""
    ndim, frame = len(seam.offset), gaussian
    if len(modes.weights) > 1:
        modes = select(modes.weights.any(), framed_by_widths(modes), modes)
    modes = modes._replace(components=modes.components.scaled(_widening(ndim)))
    uniform = open_uniform(words, (ndim + 2, course.num_forward))
    drawn = to_gaussian(uniform[:ndim]).T * _widening(ndim)
    if len(modes.weights) > 1:
        from_modes = modes.frame, draw_white(modes, uniform)
        frame, drawn = select(modes.weights.any(), from_modes, (frame, drawn))
    samples = squeeze.apply(course.chart.to_normal(samples, seam))
    position = jnp.concatenate([drawn, frame.whiten(samples)])
    luck = 2 * open_uniform(subkey(words, 1), (len(position),), position.dtype) - 1
    return blank_paths(modes, len(position))._replace(
        squeeze=squeeze, frame=frame, position=position, luck=luck
    )


def _q(paths: Paths) -> tuple[Array, Array]:
    """Its log density, and the gradient of that in the frame."""
    position, frame = paths.position, paths.frame
    ndim, widening = position.shape[1], _widening(position.shape[1])

    def of_one_mode() -> tuple[Array, Array]:
        log_det = frame.log_det + ndim * math.log(widening)
        return log_normal_density(position / widening) - log_det, -position / widening**2

    def of_modes() -> tuple[Array, Array]:
        log_q, pull_back = jax.vjp(lambda z: log_density_at_white(paths.modes, z), position)
        return log_q, pull_back(jnp.ones_like(log_q))[0]

    if paths.room == 1:
        return of_one_mode()
    return lax.cond(paths.modes.weights.any(), of_modes, of_one_mode)


def _launch(words: Array, paths: Paths, schedule: Schedule, move: Array, course: Course) -> Paths:
    count, ndim = paths.position.shape
    uniform, index = open_uniform(words, (count, ndim + 1)), _indices(schedule, move)
    jitter, noise = uniform[:, 0].astype(paths.step.dtype), to_gaussian(uniform[:, 1:])
    beta = _each(course, paths, _beta(schedule, index))
    step = _each(course, paths, jnp.exp(_at(schedule.log_steps, schedule, index)))
    blur = once(jnp.sqrt(jnp.expm1(2 * LEAPS_PER_MOVE / _MEMORY * step)))
    start = with_full_speed(paths.velocity + blur[:, None] * noise)
    step *= _LONGEST_STEP * (_SHORTEST_STEP / _LONGEST_STEP) ** (jitter**_JITTER_POWER)
    velocity, taken_up = turned(start, _force(paths.spot, beta), step / 2)
    return paths._replace(
        position=paths.spot.position,
        velocity=velocity,
        step=step,
        energy=_potential(paths.spot, beta) - taken_up,
        way_back=-start,
        luck=(paths.luck + _DRIFT_OF_LUCK + 1) % 2 - 1,
    )


@kernel(5)
def drift(
    words: Array, paths: Paths, schedule: Schedule, clock: Array, seam: Seam, course: Course
) -> tuple[Paths, Candidates]:
    """At a `clock` of -1, the paths stay at their starts, to have them evaluated."""
    move, leap = jnp.divmod(clock, LEAPS_PER_MOVE)
    paths = lax.cond(
        (leap == 0) & (clock >= 0),
        lambda: _launch(words, paths, schedule, move, course),
        lambda: paths,
    )
    position = paths.position + paths.step[:, None] * paths.velocity
    normal = paths.squeeze.undo(paths.frame.unwhiten(position))
    points = course.chart.from_normal(normal, seam)
    valid = in_support(points, course.chart.normal)
    candidates = Candidates(jnp.where(valid[:, None], points, 0.5), valid)
    return paths._replace(position=position, normal=normal), candidates


def _land(
    paths: Paths, new: Spot, beta: Array, schedule: Schedule, move: Array, course: Course
) -> Paths:
    luck = paths.luck * jnp.exp(_potential(new, beta) - paths.energy)
    goes_on = (move >= 0) & (jnp.abs(luck) < 1) & (paths.energy < jnp.inf)
    accepts = (move < 0) | goes_on
    spot = jax.tree.map(
        lambda a, b: jnp.where(accepts.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, paths.spot
    )
    index = _indices(schedule, move) + np.array([1, 0], np.int32)
    rise = _beta(schedule, index) - _beta(schedule, index - 1)
    gains = _each(course, paths, rise) * spot.log_ratio
    log_weights = paths.log_weights + jnp.where(_each(course, paths, rise) > 0, gains, 0)

    # Clipped, since a path that is left far behind says nothing of how fast the others may go.
    ahead = slice(course.num_forward)
    alive = jnp.isfinite(log_weights[ahead])
    count, total = sums(alive, jnp.where(alive, gains[ahead], 0))
    deviations = jnp.where(alive, jnp.minimum((gains[ahead] - total / count) ** 2, 4), 0)
    squares, num_accepted = sums(deviations, alive & accepts[ahead])
    here = np.arange(NUM_KNOTS - 1) == (move + 1) * (NUM_KNOTS - 1) // schedule.num_moves
    count = jnp.maximum(count, 1).astype(squares.dtype)
    return paths._replace(
        spot=spot,
        velocity=jnp.where(goes_on[:, None], paths.velocity, paths.way_back),
        luck=jnp.where(goes_on, luck, paths.luck),
        log_weights=log_weights,
        lengths=paths.lengths + here * jnp.sqrt(squares / count),
        accepted=paths.accepted + here * (num_accepted / count),
    )


@kernel(7)
def kick(
    paths: Paths,
    schedule: Schedule,
    clock: Array,
    points: Array,
    answer: tuple[Array, Array],
    best: Array,
    seam: Seam,
    course: Course,
) -> Paths:
    normal, (values, gradients), (log_q, q_gradient) = paths.normal, answer, _q(paths)
    log_p, gradients = paths.squeeze.density(
        normal,
        values - best + log_normal_density(normal),
        course.chart.normal_gradient(gradients, normal, seam) - normal,
    )
    log_ratio, gradients = log_p - log_q, matmul(gradients, paths.frame.axes.T)
    new = Spot(
        position=paths.position,
        points=points,
        log_likelihood=values,
        log_q=log_q,
        # Far out, the slope of the squeeze overflows before the prior's density does.
        log_ratio=jnp.where(log_ratio < jnp.inf, log_ratio, -jnp.inf),
        q_gradient=q_gradient,
        ratio_gradient=gradients - q_gradient,
    )
    move, lands = clock // LEAPS_PER_MOVE, (clock + 1) % LEAPS_PER_MOVE == 0
    beta = _each(course, paths, _beta(schedule, _indices(schedule, move)))
    time = paths.step * jnp.where(lands, 0.5, 1)
    velocity, taken_up = turned(paths.velocity, _force(new, beta), time)
    paths = paths._replace(velocity=velocity, energy=paths.energy - taken_up)
    return lax.cond(lands, lambda: _land(paths, new, beta, schedule, move, course), lambda: paths)
