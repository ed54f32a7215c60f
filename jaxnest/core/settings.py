"""A run's options: their defaults and checks."""

import difflib
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnest.geometry.chart import Chart, Traits
from jaxnest.numerics.arrays import float_dtype
from jaxnest.numerics.validation import positive_number, whole_number
from jaxnest.samplers.auto import MAX_REGION_NDIM, Auto
from jaxnest.samplers.hamiltonian import Hamiltonian
from jaxnest.samplers.protocol import Sampler
from jaxnest.samplers.slice import Slice

LARGEST_BUDGET = 2_000_000_000  # counters are 32-bit
# Enough to tell whether rounding matters to a quarter of the posterior.
NUM_PROBES = 64
# Enough for a mode that fills a few per cent of its contour.
DEFAULT_NUM_LIVE = 400
# The final phase keeps about as many samples as the nested rounds give effective ones, or this
# many times `target_ess`, since their weights are not quite equal.
_SLOTS_PER_LIVE_POINT, _SLOTS_PER_EFFECTIVE_SAMPLE = 10, 1.5
# The default budget, for each live point and at least for this many. Steps cost ndim² each nat.
_BUDGET, _BUDGET_PER_SQUARED_DIMENSION, _LEAST_BUDGETED_LIVE_POINTS = 250_000, 200, 400
# The depth that the record has room for at first. The few parameters of a small model tend to be
# better constrained than the many of a large one, so they count twice.
_BASE_NATS, _NATS_PER_DIMENSION, _DEEP_DIMENSIONS = 40, 5, 10
# A round ends with the batch that fills it, so on average it overshoots by at most this factor.
_OVERSHOOT = 1.5
# Each scout holds a matrix, and takes some steps for each of its rows.
_MOST_SCOUTED_DIMENSIONS = 128
# In fewer, a few draws in a mode are enough for the next fit to find its shape.
_LEAST_GAUGED_DIMENSIONS = 8
# The shells around each peak on which its width is gauged, and the points on each.
NUM_GAUGED_RADII, NUM_GAUGED_RAYS = 10, 4
# In fewer, steps and a mixture serve for all but the oddest shapes, and compile sooner.
_LEAST_HAMILTONIAN_DIMENSIONS = 4
# The points that a fit learns from, for each live point. Weighty samples grow with the dimension.
_TRAINING_POINTS, _TRAINING_POINTS_PER_DIMENSION = 1.25, 0.5
# They set its cost, and stop growing at these live points, and at this number or 10 a dimension.
_MOST_TRAINING_LIVE_POINTS, _MOST_TRAINING_POINTS = 4 * DEFAULT_NUM_LIVE, 16_000
# Or at these coordinates, of which a fit holds a dozen copies.
_MOST_TRAINING_NUMBERS = 6_000_000
# Larger blocks are no faster, and a mixture's density takes memory for each of their rows.
_LARGEST_BLOCK = 4800
# In more, the samples hardly fix a taper's frame, and a traced run would pay for it at each draw.
_MOST_TAPERED_DIMENSIONS = 64
# A surrogate cannot learn the curvatures of more from the points of a few rounds.
_MOST_FRUGAL_DIMENSIONS = 64
# Smaller rounds cannot tell whether a surrogate serves them, and would train it too often.
_LEAST_GUIDED_ROUND, _MOST_GUIDED_ROUNDS_PER_GENERATION = 50, 4
# A frugal run sends its scouts in so many small waves, and stops when they find nothing new.
_FRUGAL_WAVES, _LEAST_SCOUTS = 16, 32
# So does any whose scouts' matrices would hold more than these for each live point: beyond 32-D.
_NUMBERS_IN_WAVE = 2048


class Cost(NamedTuple):
    evals: int
    gradients: int = 0
    """How many of the evaluations also take a gradient."""


@dataclass(frozen=True)
class Options:
    """The options of `run`, as given."""

    sampler: Sampler | None = None
    num_live: int | None = None
    tolerance: float = 0.01
    target_error: float | None = None
    target_ess: float | None = None
    max_evals: int | None = None
    max_samples: int | None = None
    refine: bool | None = None
    frugal: bool | None = None
    round_size: int | None = None
    batch_size: int | None = None
    devices: Sequence[Any] | None = None


@dataclass(frozen=True)
class Settings:
    """What shapes a run's arrays and programs."""

    sampler: Sampler
    chart: Chart
    has_gradient: bool
    is_python: bool
    is_factor: bool
    is_frugal: bool
    """Whether to spend arithmetic on saving evaluations."""
    num_live: int
    round_size: int
    max_samples: int
    may_grow: bool
    """Whether the user left `max_samples` open."""
    may_add_live_points: bool
    """Whether the user left the effort to the default sampler."""
    num_slots: int
    """Samples kept from the final importance phase; 0 if there is none."""
    batch_size: int | None
    devices: tuple[Any, ...] | None

    @property
    def ndim(self) -> int:
        return len(self.chart.periodic)

    @property
    def pool_size(self) -> int:
        """The live points and the most that a round can add."""
        return self.num_live + 2 * self.round_size

    @property
    def max_rounds(self) -> int:
        return self.max_samples // self.round_size + 2

    @property
    def refine_batch(self) -> int:
        return 2 * self.num_live

    @property
    def num_scouts(self) -> int:
        """In a wave."""
        few = max(2 * (self.num_live // _FRUGAL_WAVES), _LEAST_SCOUTS)
        many = 2 * (_NUMBERS_IN_WAVE * self.num_live // (2 * self.ndim**2))
        return min(few if self.is_frugal else max(many, few), self.refine_batch)

    @property
    def num_paths(self) -> int:
        """In a batch of the annealed finish: a `refine_batch` of forward ones, and the backward."""
        return self.refine_batch + self.num_live // 2

    @property
    def training_size(self) -> int:
        each = _TRAINING_POINTS + _TRAINING_POINTS_PER_DIMENSION * self.ndim
        size = int(min(self.num_live, _MOST_TRAINING_LIVE_POINTS) * each)
        most = min(_MOST_TRAINING_POINTS, _MOST_TRAINING_NUMBERS // self.ndim)
        return min(size, max(most, 10 * self.ndim))

    @property
    def tapers(self) -> bool:
        """Whether the final phase looks for a funnel or a bend."""
        return 1 < self.ndim <= _MOST_TAPERED_DIMENSIONS

    @property
    def tunes_itself(self) -> bool:
        """Whether the user has left the method to the run."""
        return type(self.sampler) in (Auto, Hamiltonian) and self.num_slots > 0

    @property
    def scouts(self) -> bool:
        return self.tunes_itself and self.ndim <= _MOST_SCOUTED_DIMENSIONS

    @property
    def seeks_valleys(self) -> bool:
        """Whether regions may take all rounds, and leave it to a sign to call the scouts."""
        return self.scouts and self.ndim <= MAX_REGION_NDIM and not self.is_frugal

    @property
    def sounding_size(self) -> int:
        return (1 + self.seeks_valleys) * self.num_live

    @property
    def gauges(self) -> bool:
        """Whether a lost mode must be drawn from its peak's own Gaussian."""
        return self.scouts and self.ndim >= _LEAST_GAUGED_DIMENSIONS

    @property
    def anneals(self) -> bool:
        return self.tunes_itself and self.ndim >= _LEAST_HAMILTONIAN_DIMENSIONS

    @property
    def may_leap(self) -> bool:
        """Whether `Auto` has trajectories among its ways."""
        is_auto = type(self.sampler) is Auto
        return is_auto and self.has_gradient and self.ndim >= _LEAST_HAMILTONIAN_DIMENSIONS

    @property
    def may_be_guided(self) -> bool:
        """Whether `Auto` has a surrogate for its steps."""
        least = max(_LEAST_GUIDED_ROUND, self.num_live / _MOST_GUIDED_ROUNDS_PER_GENERATION)
        return self.is_frugal and self.round_size >= least

    @property
    def block(self) -> int:
        """How many samples at a time go through a kernel that maps over them all."""
        return min(6 * self.num_live, _LARGEST_BLOCK)

    @property
    def result_size(self) -> int:
        return self.max_samples + self.num_slots

    def cost(self, num_points: int) -> int:
        """The evaluations that a batch takes once it is padded to fill the devices."""
        return num_points + -num_points % len(self.devices or [None])

    def cost_with_gradients(self, num_points: int) -> Cost:
        """Where JAX has no gradient to give, differences stand in."""
        evals = self.cost(num_points)
        return Cost(evals, evals) if self.has_gradient else Cost(evals * (self.ndim + 1))


class Goals(NamedTuple):
    """When to stop. These are traced, so changing them compiles nothing."""

    tolerance: Any
    target_error: Any
    """inf where there is none."""
    target_ess: Any
    """0 where there is none."""
    max_evals: Any


def rows_for_depth(nats: float, num_live: int, round_size: int) -> int:
    """The most dead points that it takes to shrink the volume by `nats`."""
    added = _OVERSHOOT * round_size
    return math.ceil(nats * added / math.log1p(added / num_live))


def default_room(ndim: int, num_live: int, round_size: int) -> int:
    depth = _BASE_NATS + _NATS_PER_DIMENSION * (ndim + min(ndim, _DEEP_DIMENSIONS))
    return rows_for_depth(depth, num_live, round_size) + num_live + 2 * round_size


def check_sampler(sampler: Any) -> Sampler:
    if isinstance(sampler, type) and issubclass(sampler, Sampler):
        raise TypeError(f"sampler must be an instance. Write sampler={sampler.__name__}().")
    if not isinstance(sampler, Sampler):
        raise TypeError(
            f"sampler must be a jaxnest.Sampler such as jaxnest.RadFriends(), but is {sampler!r}."
        )
    try:
        hash(sampler)
    except TypeError:
        raise TypeError(
            f"{type(sampler).__name__} must be hashable. Declare it with @dataclass(frozen=True), "
            "and give it numbers and tuples rather than arrays and lists."
        ) from None
    return sampler


def check_budget(max_evals: Any, settings: Settings) -> np.int32:
    least = settings.cost(settings.num_live) + settings.cost(NUM_PROBES)
    if whole_number("max_evals", max_evals, least) > LARGEST_BUDGET:
        raise ValueError(
            f"max_evals can be at most {LARGEST_BUDGET:,}, but is {max_evals}. "
            "For more, merge several runs."
        )
    return np.int32(max_evals)


def check_devices(devices: Any) -> tuple[Any, ...]:
    is_list = isinstance(devices, Sequence) and len(devices) > 0
    if not is_list or not all(isinstance(device, jax.Device) for device in devices):
        raise TypeError(f"devices must be a list such as jax.devices(), but is {devices!r}.")
    return tuple(devices)


def _as_options(given: dict[str, Any]) -> Options:
    known = [field.name for field in fields(Options)]
    for name in sorted(given.keys() - set(known)):
        guess = difflib.get_close_matches(name, known, n=1, cutoff=0.5)
        hint = f" Did you mean {guess[0]!r}?" if guess else ""
        raise TypeError(f"Unknown option {name!r}.{hint} The options are {', '.join(known)}.")
    return Options(**given)


def _num_slots(options: Options, sampler: Sampler, num_live: int) -> int:
    has_target = options.target_error is not None or options.target_ess is not None
    if options.refine not in (None, True, False):
        raise TypeError(f"refine must be True, False or None, but is {options.refine!r}.")
    if options.refine is False and has_target:
        raise ValueError("A target is met by the final importance phase. Leave out refine=False.")
    by_default = has_target or isinstance(sampler, Auto | Hamiltonian)
    if not (by_default if options.refine is None else options.refine):
        return 0
    for_target = _SLOTS_PER_EFFECTIVE_SAMPLE * (options.target_ess or 0)
    wanted = max(_SLOTS_PER_LIVE_POINT * num_live, for_target)
    return math.ceil(wanted / (2 * num_live)) * 2 * num_live


def _is_frugal(options: Options, sampler: Sampler, traits: Traits) -> bool:
    if options.frugal not in (None, True, False):
        raise TypeError(f"frugal must be True, False or None, but is {options.frugal!r}.")
    if options.frugal and type(sampler) is not Auto:
        raise ValueError("frugal=True works with the default sampler. Leave out sampler=.")
    is_wanted = traits.is_python if options.frugal is None else bool(options.frugal)
    return is_wanted and type(sampler) is Auto and len(traits.periodic) <= _MOST_FRUGAL_DIMENSIONS


def chart_for(traits: Traits, sampler: Sampler) -> Chart:
    """Any sampler but these is promised the unit cube."""
    is_native = type(sampler) in (Auto, Hamiltonian, Slice)
    return Chart(traits.periodic, tuple(is_native and flag for flag in traits.normal))


def _check_gradient(traits: Traits, sampler: Sampler) -> None:
    if isinstance(sampler, Hamiltonian) and not traits.has_gradient:
        raise ValueError(
            "Hamiltonian() needs the gradient of ln L, but JAX cannot differentiate this model. "
            "That is so for from_numpy, a callback, and a lax.while_loop. Leave out sampler=, so "
            "that the run takes slice steps, or write the loop with a fixed number of passes."
        )


def _least_live_points(sampler: Sampler, ndim: int) -> int:
    """A region needs a covariance of the live points. The self-tuning walks can do without."""
    only_walks = type(sampler) is Hamiltonian or (type(sampler) is Auto and ndim > MAX_REGION_NDIM)
    return 10 if only_walks else max(10, 2 * ndim + 2)


def configure(traits: Traits, given: dict[str, Any]) -> tuple[Settings, Goals]:
    options, ndim = _as_options(given), len(traits.periodic)

    def optional(name: str, check: Any, default: Any, *limit: Any) -> Any:
        value = getattr(options, name)
        return default if value is None else check(name, value, *limit)

    sampler = Auto() if options.sampler is None else check_sampler(options.sampler)
    _check_gradient(traits, sampler)
    num_live = optional("num_live", whole_number, DEFAULT_NUM_LIVE)
    if num_live < (least := _least_live_points(sampler, ndim)):
        raise ValueError(
            f"num_live={num_live} is too few live points for {ndim} dimensions. "
            f"Use at least {least}, and better {max(400, 10 * ndim)}."
        )
    round_size = optional("round_size", whole_number, num_live)
    target_error = optional("target_error", positive_number, math.inf)
    target_ess = optional("target_ess", positive_number, 0.0)
    room, pool = default_room(ndim, num_live, round_size), num_live + 2 * round_size
    num_slots = _num_slots(options, sampler, num_live)
    sizes_are_open = options.num_live is options.round_size is options.max_samples is None
    settings = Settings(
        sampler=sampler,
        chart=chart_for(traits, sampler),
        has_gradient=traits.has_gradient,
        is_python=traits.is_python,
        is_factor=traits.is_factor,
        is_frugal=_is_frugal(options, sampler, traits),
        num_live=num_live,
        round_size=round_size,
        max_samples=optional("max_samples", whole_number, room, pool),
        may_grow=options.max_samples is None,
        may_add_live_points=sizes_are_open
        and type(sampler) in (Auto, Hamiltonian)
        and num_slots > 0,
        num_slots=num_slots,
        batch_size=optional("batch_size", whole_number, None),
        devices=None if options.devices is None else check_devices(options.devices),
    )
    each = _BUDGET + _BUDGET_PER_SQUARED_DIMENSION * ndim**2
    budget = min(max(num_live, _LEAST_BUDGETED_LIVE_POINTS) * each, LARGEST_BUDGET)
    max_evals = budget if options.max_evals is None else options.max_evals
    number = float_dtype().type
    return settings, Goals(
        tolerance=number(positive_number("tolerance", options.tolerance, below=1)),
        target_error=number(target_error),
        target_ess=number(target_ess),
        max_evals=check_budget(max_evals, settings),
    )
