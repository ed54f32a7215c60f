"""Scouts: climbers that look for the modes that the nested rounds lost or never held.

A mode with few live points can die out by chance, and walks cannot bring it back. Climbers do not
compete, so each reaches the peak of its own hill. The final phase then draws around those peaks.

All climb the density of the normal space. But a thin ridge can be followed only where it is nearly
straight, so every other climber steps in the cube on the axes of flat priors.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest.core.nested import weigh_nested, with_seam
from jaxnest.core.scout_starts import starting_rows
from jaxnest.core.settings import Cost, Settings
from jaxnest.core.stall import top_of_neck
from jaxnest.core.state import Scouting, State, Stream, Tally, eval_limit
from jaxnest.core.task import can_afford, count_values
from jaxnest.geometry.chart import Chart
from jaxnest.geometry.peaks import (
    Climbers,
    Peaks,
    Steps,
    among_samples,
    are_explained,
    blank_peaks,
    climb,
    has_unlike_modes,
    next_steps,
    set_to_stride,
    start_climbers,
    unseen_share,
    with_new_peaks,
)
from jaxnest.geometry.torus import Seam
from jaxnest.numerics.arrays import float_dtype, rows, systematic_indices
from jaxnest.numerics.kernels import kernel
from jaxnest.numerics.normal import in_support, log_normal_density, normal_cdf, normal_quantile
from jaxnest.numerics.randomness import open_uniform, to_gaussian, words_at
from jaxnest.numerics.staging import array_module, branch, fetch, to_host
from jaxnest.results.evidence import normalise

# BFGS learns a direction a step, and its radius takes some steps to grow.
_MOST_STEPS, _MOST_STEPS_PER_DIMENSION = 30, 4
# That first leg does not wait for its last climbers.
_ONE_LEFT_BEHIND_IN = 20
# Those that no peak explains go on for up to this many times as long again.
_SECOND_LEG = 3
# If the first leg ran out, the ridges are long, and they begin with strides of these lengths.
# Otherwise they are on a small hill, and strides would throw them off it.
_STRIDES = np.geomspace(0.4, 0.01, 20)
# Waves go on to this share of the nested evaluations. While much may lie unseen, to the second.
_SHARE_OF_EVALS, _SHARE_OF_EVALS_IN_DOUBT, _NEGLIGIBLE_UNSEEN = 0.05, 1.0, 0.005
# And to this many waves, which have then tried most rows of the record.
_MOST_WAVES, _MOST_WAVES_IN_DOUBT = 6, 32
# A target_error must also hold what may lie unseen. Up to this part of it is no cause for doubt.
_PART_OF_TARGET = 0.5
# Small waves go on to the size of a full one while a peak this close to Z has been found only once.
_NATS_OF_INTEREST = 15
# Or if a peak with this share of Z has no samples: rounds that lost one mode may have lost more.
_SHARE_OF_LOST_MODE = 0.002
# The cube is stretched by this, to match the normal space at its centre.
_STRETCH = math.sqrt(2 * math.pi)


class Trials(NamedTuple):
    points: Array
    valid: Array
    steps: Steps
    normal: Array


def blank_scouting(settings: Settings, xp: Any) -> Scouting:
    count, ndim, none = settings.num_scouts, settings.ndim, xp.zeros((), np.int32)
    vectors, numbers = xp.zeros((count, ndim), float_dtype()), xp.zeros(count, float_dtype())
    climbers = Climbers(
        position=vectors,
        height=numbers,
        gradient=vectors,
        axes=xp.zeros((count, ndim, ndim), float_dtype()),
        radius=numbers,
        has_arrived=xp.zeros(count, bool),
        founder=xp.zeros(count, np.int32),
    )
    return Scouting(
        peaks=blank_peaks(ndim, xp),
        climbers=climbers,
        clock=none - 1,
        top_of_neck=xp.full((), -np.inf, float_dtype()),
        num_waves=none,
        finished=xp.zeros((), bool),
        is_gauged=xp.zeros((), bool),
    )


def _in_cube(count: int, chart: Chart) -> np.ndarray:
    return np.outer(np.arange(count) % 2 == 1, chart.uniform)


def _as_normal(position: Array, chart: Chart) -> Array:
    """NaN outside the cube."""
    if not any(chart.uniform):
        return position
    in_cube = _in_cube(len(position), chart)
    return jnp.where(in_cube, normal_quantile(position / _STRETCH), position)


def _slopes(normal: Array, chart: Chart) -> Array:
    """Of `_as_normal`."""
    return jnp.where(_in_cube(len(normal), chart), jnp.exp(normal**2 / 2), 1)


@kernel(4)
def _start(words: Array, points: Array, founders: Array, seam: Seam, chart: Chart) -> Climbers:
    """As many start from the prior as from the `points`, whose founders come first."""
    from_prior, distortion = jnp.split(
        open_uniform(words, (3 * len(points), len(seam.offset))), [len(points)]
    )
    normal = jnp.concatenate([chart.to_normal(points, seam), to_gaussian(from_prior)])
    position = jnp.where(_in_cube(len(normal), chart), _STRETCH * normal_cdf(normal), normal)
    return start_climbers(position, founders, distortion.astype(position.dtype))


@kernel(3)
def _trials(climbers: Climbers, clock: Array, seam: Seam, chart: Chart) -> Trials:
    steps = next_steps(climbers, clock)
    normal = _as_normal(steps.position, chart)
    points = chart.from_normal(normal, seam)
    valid = (climbers.radius > 0) & in_support(points, chart.normal)
    return Trials(
        points=jnp.where(valid[:, None], points, 0.5), valid=valid, steps=steps, normal=normal
    )


def _first_leg(ndim: int) -> int:
    return _MOST_STEPS + _MOST_STEPS_PER_DIMENSION * ndim


@kernel(5)
def _climb(
    climbers: Climbers,
    clock: Array,
    trials: Trials,
    answer: tuple[Array, Array],
    seam: Seam,
    chart: Chart,
) -> Climbers:
    normal, (values, gradients) = trials.normal, answer
    gradients = chart.normal_gradient(gradients, normal, seam) - normal
    heights = values + log_normal_density(normal)
    slopes = _slopes(normal, chart)
    # Steps in the cube pass through the normal, whose floats lie ever closer towards a face.
    grain = jnp.where(_in_cube(len(normal), chart), (1 + abs(normal)) / slopes, 1)
    climbers = climb(climbers, trials.steps, heights, gradients * slopes, grain)
    is_due = clock - _first_leg(normal.shape[1]) - 1 == np.arange(len(_STRIDES), dtype=np.int32)
    return set_to_stride(climbers, jnp.sum(is_due * _STRIDES.astype(normal.dtype)))


@kernel(2)
def _with_new_peaks(peaks: Peaks, climbers: Climbers, chart: Chart) -> tuple[Peaks, Array, Array]:
    """Also ln L at the climbers' ends, and which are still on their way to an unknown peak."""
    normal = _as_normal(climbers.position, chart)
    axes = climbers.axes * _slopes(normal, chart)[:, None]
    peaks = with_new_peaks(peaks, climbers._replace(position=normal, axes=axes), chart.uniform)
    are_under_way = (climbers.radius > 0) & ~are_explained(peaks, normal, climbers.height)
    return peaks, climbers.height - log_normal_density(normal), are_under_way


_among_samples = kernel()(among_samples)


def _start_wave(state: State, scouting: Scouting, seam: Seam) -> Scouting:
    xp, half = array_module(state.num_evals), state.settings.num_scouts // 2
    places = xp.arange(half, dtype=np.int32)
    index = starting_rows(state, scouting.num_waves, half)
    starts = rows(state.record.points, index)
    strangers = -1 - places - state.tally.num_evals
    founders = xp.concatenate([rows(state.record.founder, index), strangers])
    words = words_at(state.seed, state.tally.num_evals, Stream.SCOUTS)
    climbers = _start(words, starts, founders, seam, state.settings.chart)
    return scouting._replace(climbers=climbers, clock=xp.zeros((), np.int32))


def _is_enough(state: State, num_waves: Array, peaks: Peaks, is_held: Array, log_z: Array) -> Array:
    xp, unseen = array_module(log_z), unseen_share(peaks, log_z)
    in_doubt = unseen > xp.minimum(_NEGLIGIBLE_UNSEEN, _PART_OF_TARGET * state.goals.target_error)
    share = xp.where(in_doubt, _SHARE_OF_EVALS_IN_DOUBT, _SHARE_OF_EVALS)
    spent = state.tally.num_evals - state.front.explored_at
    nested_evals = state.front.explored_at - state.front.begun_at
    is_spent = spent * ((num_waves + 0.5) / num_waves) > share * nested_evals
    full_waves = num_waves * state.settings.num_scouts / state.settings.refine_batch
    is_spent |= full_waves >= xp.where(in_doubt, _MOST_WAVES_IN_DOUBT, _MOST_WAVES)
    finds_more = ((peaks.log_mass > log_z - _NATS_OF_INTEREST) & ~peaks.is_confirmed).any()
    log_shares = normalise(peaks.log_mass)[1]
    # Among unlike modes, the narrowest is easily missed.
    finds_more |= has_unlike_modes(peaks, log_shares)
    finds_more |= ((log_shares > math.log(_SHARE_OF_LOST_MODE)) & ~is_held).any()
    return is_spent & ~(finds_more & (full_waves < 1))


def _with_samples_heard(
    state: State, peaks: Peaks, weights: Array, seam: Seam
) -> tuple[Peaks, Array]:
    """Confirm the peaks that the posterior samples know too. Also which are known to be held."""
    settings = state.settings

    def compare() -> tuple[Array, Array]:
        chosen = systematic_indices(0.5, weights, settings.training_size)
        record = state.record
        points, values, founders = (
            rows(each, chosen) for each in (record.points, record.log_likelihood, record.founder)
        )
        position = settings.chart.to_normal(points, seam)
        return to_host(_among_samples(peaks, position, values, founders))

    if settings.is_frugal:  # too few go out to reach each bump of a ridge twice
        is_held, is_overtopped = compare()
    else:
        is_held = peaks.is_confirmed
        are_all_held = (is_held | (peaks.height == -np.inf)).all()
        is_overtopped = branch(are_all_held, lambda: is_held, lambda: compare()[1])
    return peaks._replace(is_confirmed=peaks.is_confirmed | is_held | is_overtopped), is_held


def _close_leg(state: State, scouting: Scouting, seam: Seam) -> Scouting:
    climbers, settings, nested = scouting.climbers, state.settings, weigh_nested(state)
    peaks, ends, are_under_way = to_host(_with_new_peaks(scouting.peaks, climbers, settings.chart))
    peaks, is_held = _with_samples_heard(state, peaks, nested.weights, seam)
    xp, clock, first_leg = array_module(ends), fetch(scouting.clock), _first_leg(settings.ndim)
    log_z = xp.fmax(nested.log_z + state.front.best, normalise(peaks.log_mass)[0])
    was_first, old_top = clock <= first_leg, scouting.top_of_neck
    top = branch(
        was_first,
        lambda: top_of_neck(state, ends, fetch(climbers.has_arrived), peaks, log_z),
        lambda: old_top,
    )
    goes_on = was_first & are_under_way.any() & (not settings.is_frugal)
    second_start = first_leg + 1 + len(_STRIDES) * (clock < first_leg)
    return scouting._replace(
        peaks=peaks,
        climbers=climbers._replace(radius=fetch(climbers.radius) * are_under_way),
        top_of_neck=xp.maximum(old_top, top),
        num_waves=scouting.num_waves + ~goes_on,
        clock=xp.where(goes_on, second_start, -1).astype(np.int32),
        finished=_is_enough(state, scouting.num_waves + 1, peaks, is_held, log_z) & ~goes_on,
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Wave:
    """The `Task` of taking one batch of climbers towards their peaks, for one of two legs."""

    chart: Chart = field(metadata={"static": True})
    cost: Cost = field(metadata={"static": True})
    eval_limit: Array
    seam: Seam
    tally: Tally
    scouting: Scouting

    @classmethod
    def begin(cls, state: State) -> Self:
        settings, scouting, refinement = state.settings, state.scouting, with_seam(state).refinement
        assert scouting is not None and refinement is not None
        return cls(
            chart=settings.chart,
            cost=settings.cost_with_gradients(settings.num_scouts),
            eval_limit=eval_limit(state),
            seam=refinement.seam,
            tally=state.tally,
            scouting=branch(
                scouting.clock < 0,
                lambda: _start_wave(state, scouting, refinement.seam),
                lambda: scouting,
            ),
        )

    @property
    def wants_gradients(self) -> bool:
        return True

    def _is_complete(self) -> Array:
        clock, first_leg = fetch(self.scouting.clock), _first_leg(len(self.seam.offset))
        ends_leg = (clock == first_leg) | (clock >= (1 + _SECOND_LEG) * first_leg)
        climbing = fetch(self.scouting.climbers.radius) > 0
        few_are_left = climbing.sum() * _ONE_LEFT_BEHIND_IN < len(climbing)
        return ends_leg | (few_are_left & (clock < first_leg)) | ~climbing.any()

    def wants_points(self) -> Array:
        return ~self._is_complete() & can_afford(self.tally, self.cost, self.eval_limit)

    def ask(self) -> tuple[Self, Trials]:
        return self, _trials(self.scouting.climbers, self.scouting.clock, self.seam, self.chart)

    def tell(self, request: Trials, answer: tuple[Array, Array]) -> Self:
        tally, values = count_values(self.tally, answer[0], request.valid, self.cost, explores=True)
        climbers, clock = self.scouting.climbers, self.scouting.clock
        climbers = _climb(climbers, clock, request, (values, answer[1]), self.seam, self.chart)
        scouting = self.scouting._replace(climbers=climbers, clock=clock + 1)
        return replace(self, tally=tally, scouting=scouting)

    def end(self, state: State) -> State:
        assert state.refinement is not None
        refinement = state.refinement._replace(seam=self.seam)
        state = replace(state, tally=self.tally, refinement=refinement)
        scouting = branch(
            self._is_complete(),
            lambda: _close_leg(state, self.scouting, self.seam),
            lambda: self.scouting,
        )
        return replace(state, scouting=scouting)
