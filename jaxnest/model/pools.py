"""Mapping a function over a user's pool, so that no failure in a worker ends in a hang."""

import os
import pickle
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from threading import Thread
from typing import Any

# Several parts for each worker even out their loads, and few keep the cost of sending low.
_PARTS_PER_WORKER = 4
_SECONDS_BETWEEN_LOOKS = 0.2


def check_pool(pool: Any) -> None:
    if pool is not None and (isinstance(pool, type) or not callable(getattr(pool, "map", None))):
        raise TypeError(
            f"pool needs a method map(fn, items), but is {pool!r}. "
            "Pass for instance concurrent.futures.ThreadPoolExecutor(8)."
        )


def num_parts(pool: Any, num_points: int) -> int:
    """A pool that does not tell its size gets each point alone."""
    for name in ("_max_workers", "_processes", "num_workers", "size"):
        if isinstance(workers := getattr(pool, name, None), int) and workers > 0:
            return min(_PARTS_PER_WORKER * workers, num_points)
    return num_points


@dataclass(frozen=True)
class _Guarded:
    """An exception that cannot be unpickled would hang or break the pool that receives it."""

    fn: Callable[[Any], Any]
    caller: int

    def __call__(self, item: Any) -> Any:
        try:
            return self.fn(item)
        except Exception as error:
            if os.getpid() == self.caller or _survives_pickling(error):
                raise
            raise RuntimeError(
                "A worker raised an exception that cannot be sent back:\n" + traceback.format_exc()
            ) from None


def _survives_pickling(error: Exception) -> bool:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return False
    return True


def _map_and_watch(pool: Any, fn: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """The pool of `multiprocessing` replaces a worker that dies, and awaits its task for ever."""
    outcome: Future[list[Any]] = Future()

    def work() -> None:
        try:
            outcome.set_result(list(pool.map(fn, items)))
        except BaseException as error:
            outcome.set_exception(error)

    workers = {worker for worker in pool._pool if worker.exitcode is None}
    harmless = (None, 0) if getattr(pool, "_maxtasksperchild", None) else (None,)
    Thread(target=work, daemon=True).start()
    while not wait([outcome], _SECONDS_BETWEEN_LOOKS).done:
        for worker in workers:
            if worker.exitcode not in harmless:
                raise RuntimeError(
                    f"A worker of the pool died with exit code {worker.exitcode}. Look for a crash "
                    "or a lack of memory, and check that the workers can import the likelihood. "
                    "With a new pool, a run with a checkpoint continues where it stopped."
                )
        workers.update(pool._pool)
    return outcome.result()


def pool_map(pool: Any, fn: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    guarded, workers = _Guarded(fn, os.getpid()), getattr(pool, "_pool", None)
    if isinstance(workers, list) and all(hasattr(worker, "exitcode") for worker in workers):
        return _map_and_watch(pool, guarded, items)
    return list(pool.map(guarded, items))
