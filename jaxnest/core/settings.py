"""A run's options: their defaults and checks."""

import difflib
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnest.numerics.arrays import float_dtype
from jaxnest.numerics.validation import positive_number, whole_number
from jaxnest.samplers.auto import Auto
from jaxnest.samplers.protocol import Sampler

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
    round_size: int | None = None
    batch_size: int | None = None
    devices: Sequence[Any] | None = None


@dataclass(frozen=True)
class Settings:
    """What shapes a run's arrays and programs."""

    sampler: Sampler
    periodic: tuple[bool, ...]
    """For each axis of the cube, whether it joins 1 to 0."""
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
        return len(self.periodic)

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
    def block(self) -> int:
        """How many samples at a time go through a kernel that maps over them all."""
        return 6 * self.num_live

    @property
    def result_size(self) -> int:
        return self.max_samples + self.num_slots

    def cost(self, num_points: int) -> int:
        """The evaluations that a batch takes once it is padded to fill the devices."""
        return num_points + -num_points % len(self.devices or [None])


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
    if not (has_target or isinstance(sampler, Auto) if options.refine is None else options.refine):
        return 0
    for_target = _SLOTS_PER_EFFECTIVE_SAMPLE * (options.target_ess or 0)
    wanted = max(_SLOTS_PER_LIVE_POINT * num_live, for_target)
    return math.ceil(wanted / (2 * num_live)) * 2 * num_live


def configure(periodic: tuple[bool, ...], given: dict[str, Any]) -> tuple[Settings, Goals]:
    options, ndim = _as_options(given), len(periodic)

    def optional(name: str, check: Any, default: Any, *limit: Any) -> Any:
        value = getattr(options, name)
        return default if value is None else check(name, value, *limit)

    sampler = Auto() if options.sampler is None else check_sampler(options.sampler)
    num_live = optional("num_live", whole_number, DEFAULT_NUM_LIVE)
    if num_live < (least := max(10, 2 * ndim + 2)):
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
        periodic=periodic,
        num_live=num_live,
        round_size=round_size,
        max_samples=optional("max_samples", whole_number, room, pool),
        may_grow=options.max_samples is None,
        may_add_live_points=sizes_are_open and type(sampler) is Auto and num_slots > 0,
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
