"""A run's options: their defaults and checks."""

import difflib
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnest.engine.rounding import warn_if_data_is_rounded
from jaxnest.geometry.arrays import float_dtype
from jaxnest.model import Model
from jaxnest.samplers.auto import Auto
from jaxnest.samplers.protocol import Sampler
from jaxnest.validation import positive_number, whole_number

LARGEST_BUDGET = 2_000_000_000  # counters are 32-bit
NUM_PROBES = 64
_SLOTS_PER_LIVE_POINT = 10


@dataclass(frozen=True)
class Options:
    """The options of `run`, as given."""

    sampler: Sampler | None = None
    num_live: int = 400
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
    """What shapes the compiled program."""

    sampler: Sampler
    num_live: int
    round_size: int
    max_samples: int
    num_slots: int
    """Samples kept from the final importance phase; 0 if there is none."""
    batch_size: int | None
    devices: tuple[Any, ...] | None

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
    return math.ceil(nats * 1.5 * round_size / math.log1p(1.5 * round_size / num_live))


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
    wanted = max(_SLOTS_PER_LIVE_POINT * num_live, 1.5 * (options.target_ess or 0))
    return math.ceil(wanted / (2 * num_live)) * 2 * num_live


def configure(model: Model, given: dict[str, Any]) -> tuple[Settings, Goals]:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a jaxnest.Model, but is a {type(model).__name__}. "
            "The order is run(key, Model(log_likelihood, prior))."
        )
    options, ndim = _as_options(given), model.ndim
    warn_if_data_is_rounded(model)

    def optional(name: str, check: Any, default: Any, *limit: Any) -> Any:
        value = getattr(options, name)
        return default if value is None else check(name, value, *limit)

    sampler = Auto() if options.sampler is None else check_sampler(options.sampler)
    num_live = whole_number("num_live", options.num_live)
    if num_live < (least := max(10, 2 * ndim + 2)):
        raise ValueError(
            f"num_live={num_live} is too few live points for {ndim} dimensions. "
            f"Use at least {least}, and better {max(400, 10 * ndim)}."
        )
    round_size = optional("round_size", whole_number, num_live)
    target_error = optional("target_error", positive_number, math.inf)
    target_ess = optional("target_ess", positive_number, 0.0)
    pool = num_live + 2 * round_size
    depth = 40 + 5 * ndim + 5 * min(ndim, 10)
    storage = rows_for_depth(depth, num_live, round_size) + pool
    settings = Settings(
        sampler,
        num_live,
        round_size,
        optional("max_samples", whole_number, storage, pool),
        _num_slots(options, sampler, num_live),
        optional("batch_size", whole_number, None),
        None if options.devices is None else check_devices(options.devices),
    )
    budget = min(max(num_live, 400) * (250_000 + 200 * ndim**2), LARGEST_BUDGET)
    number = float_dtype().type
    return settings, Goals(
        number(positive_number("tolerance", options.tolerance, below=1)),
        number(target_error),
        number(target_ess),
        check_budget(budget if options.max_evals is None else options.max_evals, settings),
    )
