"""A dear likelihood on all cores of a CPU. XLA leaves most of them idle, so each gets a thread."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxnest.drivers.cores import is_on_cpu, num_cores
from jaxnest.drivers.cpu_options import heavy_options
from jaxnest.model.evaluation import Spread, TracedModel, is_self_contained
from jaxnest.numerics.arrays import float_dtype
from jaxnest.numerics.kernels import kernel_mode
from jaxnest.numerics.staging import is_traced, to_host
from jaxnest.numerics.switches import own_switches

T = TypeVar("T")
# Of a batch. Two cores then save more than the trip through the host and the threads' waking cost.
_LEAST_NANOSECONDS = 2e6
# For each thread.
_LEAST_NANOSECONDS_OF_PART = 0.3e6


def is_dear(model: Any, spread: Spread, count: int, margin: float = 1) -> bool:
    """Whether a batch is worth dividing. The cores have no say, as that may change its rounding."""
    if not is_self_contained(model) or spread.devices:
        return False
    is_long = count * model.likelihood.program.work.each >= margin * _LEAST_NANOSECONDS
    return is_long and model.block(count) < count and is_on_cpu()


def _block(model: TracedModel, spread: Spread, count: int) -> int:
    return min(model.block(count), spread.batch_size or count)


def _threads_worth(model: TracedModel, count: int) -> int:
    return int(count * model.likelihood.program.work.each / _LEAST_NANOSECONDS_OF_PART)


def _threads_allowed(model: TracedModel, spread: Spread, count: int) -> int:
    """Together they keep to `batch_size`."""
    return min(spread.batch_size or count, count) // _block(model, spread, count)


def num_threads(model: TracedModel, spread: Spread, count: int) -> int:
    allowed = _threads_allowed(model, spread, count)
    return max(min(num_cores(), allowed, _threads_worth(model, count)), 1)


class _Pools(threading.local):
    """By their size. Each calling thread has its own, so that its run waits for no other."""

    def __init__(self) -> None:
        self.of_size = cache(partial(ThreadPoolExecutor, thread_name_prefix="jaxnest"))


_pools = _Pools()


def start_parts(
    work: Callable[[Any], T], parts: Iterable[Any], model: TracedModel, spread: Spread, count: int
) -> list[Callable[[], T]]:
    """Of batches of `count` points. For each part, this gives the function that waits for it."""
    x64, device = float_dtype() == np.float64, jax.default_device.value
    options = heavy_options(in_threads=_threads_allowed(model, spread, count) >= num_cores())

    def of_part(part: Any) -> T:
        with kernel_mode(heavy_options=options):
            return work(part)

    def in_thread(part: Any) -> T:
        with own_switches(), jax.enable_x64(x64), jax.default_device(device):
            return of_part(part)

    if (most := num_threads(model, spread, count)) == 1:
        return [partial(of_part, part) for part in parts]
    submit = _pools.of_size(most).submit
    return [submit(copy_context().run, in_thread, part).result for part in parts]


@dataclass(frozen=True)
class _Awaited:
    """Like a JAX array, it lets the host go on until NumPy looks at it."""

    count: int
    result: Callable[[], np.ndarray]

    def __len__(self) -> int:
        return self.count

    def block_until_ready(self) -> None:
        self.result()

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.result(), dtype)


@dataclass(frozen=True)
class InThreads:
    """Stands in for its model. A point has the same block however many cores there are."""

    model: TracedModel

    def log_likelihoods(self, points: Array, spread: Spread) -> Any:
        return _Awaited(len(points), self._start(self.model.log_likelihoods, points, spread))

    def with_gradients(self, points: Array, spread: Spread) -> tuple[Array, Array]:
        return self._start(self.model.with_gradients, points, spread)()

    def _start(
        self, evaluate: Callable[..., Any], points: Any, spread: Spread
    ) -> Callable[[], Any]:
        """Returns the function that waits for the answer."""
        points = np.asarray(points)
        count, is_wanted = len(points), ~np.isnan(points[:, 0])
        block, most = _block(self.model, spread, count), num_threads(self.model, spread, count)
        # Each part has one shape, and is filled up with padding.
        size, packed = -(-count // (block * most)) * block, points[is_wanted]
        worth = max(_threads_worth(self.model, len(packed)), -(-len(packed) // size), 1)
        share = max(-(-len(packed) // (block * min(most, worth))), 1) * block
        part_of, row_of = np.divmod(np.arange(len(packed)), share)
        parts = np.full((part_of.max(initial=0) + 1, size, points.shape[1]), np.nan, points.dtype)
        parts[part_of, row_of] = packed

        def of_part(part: Any) -> Any:
            return to_host(evaluate(part, spread._replace(batch_size=block)))

        waits = start_parts(of_part, parts, self.model, spread, count)

        def joined() -> Any:
            places = np.maximum(np.cumsum(is_wanted) - 1, 0)
            answers = (wait() for wait in waits)
            return jax.tree.map(
                lambda *each: np.concatenate([a[:share] for a in each])[places], *answers
            )

        return cache(joined)


def in_threads_if_dear(model: Any, spread: Spread, points: Array) -> Any:
    """Within a trace there are no threads."""
    is_divided = is_dear(model, spread, len(points)) and not is_traced((model, points))
    return InThreads(model) if is_divided else model
