"""What a Python likelihood returns beside ln L, kept so that no point is evaluated twice."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np


def as_aux(aux: Any) -> Any:
    """With copies as its leaves, since a likelihood may fill the same buffer again."""

    def convert(path: Any, leaf: Any) -> np.ndarray:
        array = np.array(leaf)
        if array.dtype.kind not in "biufc":
            raise TypeError(
                f"aux{jax.tree_util.keystr(path)} is {leaf!r}. Return only numbers and arrays."
            )
        return array

    return jax.tree.map_with_path(convert, aux)


def stack_aux(each: list[Any], like: Any = None) -> Any:
    """Points without an aux get NaN in its floats, and zero in its integers."""
    like = next((aux for aux in each if aux is not None), like)
    blank = jax.tree.map(lambda a: np.full_like(a, np.nan if a.dtype.kind in "fc" else 0), like)
    try:
        return jax.tree.map(
            lambda *rows: np.stack(rows), *(blank if a is None else a for a in each)
        )
    except ValueError as error:
        raise ValueError(
            "The aux must have the same structure and shapes at every point, except that it may "
            f"be None where ln L is -inf. {error}"
        ) from None


def split_rows(batch: Any, count: int) -> list[Any]:
    leaves, structure = jax.tree.flatten(batch)
    return [
        jax.tree.unflatten(structure, [leaf[index] for leaf in leaves]) for index in range(count)
    ]


def join_rows(batches: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)


class Memo(NamedTuple):
    """A `Notebook` as arrays, which is how a state holds it."""

    points: Any
    log_likelihood: Any
    aux: Any


class Notebook:
    """The aux of the points evaluated so far.

    A sampler may hand over any point that it has ever seen, so they are looked up by position.
    """

    def __init__(self) -> None:
        self._entries: dict[bytes, tuple[float, Any]] = {}
        self._size_when_tidied = 0

    def read(self, memo: Memo | None) -> None:
        if memo is not None:
            points, values, aux = jax.tree.map(np.asarray, memo)
            self.note(points, values, split_rows(aux, len(points)))

    def note(self, points: np.ndarray, values: np.ndarray, each: Iterable[Any]) -> None:
        for point, value, aux in zip(points, values.tolist(), each):
            self._entries[point.tobytes()] = value, aux

    def lacks(self, points: np.ndarray) -> np.ndarray:
        return np.array([point.tobytes() not in self._entries for point in points])

    def look_up(self, points: np.ndarray) -> Any:
        return stack_aux([self._entries[point.tobytes()][1] for point in points])

    @property
    def is_untidy(self) -> bool:
        return len(self._entries) > 2 * self._size_when_tidied

    def tidy(self, points: np.ndarray, threshold: float) -> None:
        """Keep these points, and those at or above the threshold."""
        wanted = {point.tobytes() for point in points}
        self._entries = {
            key: entry
            for key, entry in self._entries.items()
            if key in wanted or entry[0] >= threshold
        }
        self._size_when_tidied = len(self._entries)

    def as_memo(self, like: Any) -> Memo | None:
        if not self._entries:
            return None
        values, each = zip(*self._entries.values())
        points = np.frombuffer(b"".join(self._entries), like.dtype).reshape(-1, like.shape[1])
        return Memo(points=points, log_likelihood=np.array(values), aux=stack_aux(list(each)))
