"""What a model's `args` may hold, and the form in which JAX gets it."""

import numbers
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnest.model.priors.base import Static
from jaxnest.numerics.containers import column_names, is_masked, unit_of
from jaxnest.numerics.validation import RunWarning


@dataclass(frozen=True)
class _Refused:
    """Stands for a column that is at fault only if the likelihood reads it."""

    reason: str


class Table(dict):
    """Columns by name. As in the tables that it stands for, they are attributes too, and a name
    may differ in case.
    """

    def __getitem__(self, name: Any) -> Any:
        if isinstance(column := super().__getitem__(name), _Refused):
            raise ValueError(column.reason)
        return column

    def __missing__(self, name: Any) -> Any:
        alike = [key for key in self if str(key).lower() == str(name).lower()]
        if len(alike) != 1:
            raise KeyError(f"The table has no column {name!r}. It has {list(self)}.")
        return self[alike[0]]

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"A table in args is a dict of the columns {list(self)}: {name}?")
        return self[name]


def _flatten_table(table: Table) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
    names = tuple(sorted(table))
    return [(jax.tree_util.DictKey(name), dict.get(table, name)) for name in names], names


jax.tree_util.register_pytree_with_keys(
    Table, _flatten_table, lambda names, columns: Table(zip(names, columns))
)


def _is_number_list(value: Any) -> bool:
    return (
        isinstance(value, list)
        and len(value) > 0
        and all(isinstance(x, numbers.Number | np.bool_) or _is_number_list(x) for x in value)
    )


def _map_named(fn: Callable[[str, Any], Any], args: Any) -> Any:
    return jax.tree.map_with_path(
        lambda path, value: fn(f"args{jax.tree_util.keystr(path)}", value),
        args,
        is_leaf=lambda x: _is_number_list(x) or isinstance(x, Static),
    )


def _mask_error(name: str) -> str:
    return (
        f"{name} is a masked array, whose mask JAX would ignore. "
        "Drop the masked entries, or pass the data and the mask separately."
    )


def _as_column(name: str, column: Any) -> Any:
    return Static(_Refused(_mask_error(name))) if is_masked(column) else _as_leaf(name, column)


def _as_leaf(name: str, value: Any) -> Any:
    if isinstance(value, jax.Array | numbers.Number | Static):
        return value
    if (names := column_names(value)) is not None:
        return Table({key: _as_column(f"{name}[{key!r}]", value[key]) for key in names})
    if is_masked(value):
        raise ValueError(_mask_error(name))
    if isinstance(value, list | range) or hasattr(value, "__array__"):
        try:
            array = np.asarray(value)
        except ValueError:  # ragged lists
            return [_as_leaf(f"{name}[{index}]", part) for index, part in enumerate(value)]
        # Data read from FITS files is big-endian, which JAX refuses.
        if array.dtype.kind in "biufc":
            return array.astype(array.dtype.newbyteorder("="), copy=False)
        if array.dtype.names and array.dtype != array.dtype.newbyteorder("="):
            return Static(value.astype(array.dtype.newbyteorder("=")))
    return Static(value)


def as_data(args: Any) -> Any:
    """Lists of numbers and the arrays of other libraries become arrays, and tables a `Table`.

    What is not numeric, such as a string or a function, becomes part of the structure.
    """
    return _map_named(_as_leaf, args)


def from_data(args: Any) -> Any:
    """The arguments as the likelihood sees them."""
    return jax.tree.map(
        lambda x: x.value if isinstance(x, Static) else jnp.asarray(x),
        args,
        is_leaf=lambda x: isinstance(x, Static),
    )


def named_arrays(args: Any) -> Iterator[tuple[str, Any]]:
    """Each array or number as it was given, also within tables and plain objects."""
    found: list[tuple[str, Any]] = []
    _map_named(lambda name, value: found.append((name, value)), args)
    for name, value in found:
        if names := column_names(value) or getattr(getattr(value, "dtype", None), "names", None):
            yield from ((f"{name}[{key!r}]", value[key]) for key in names)
        elif isinstance(value, list | numbers.Number) or hasattr(value, "__array__"):
            yield name, value
        elif not callable(value):
            fields = getattr(value, "__dict__", {}).items()
            yield from ((f"{name}.{key}", x) for key, x in fields if isinstance(x, np.ndarray))


def warn_about_units(args: Any) -> None:
    """Warn the caller of a model's constructor."""
    units = [f"{name} in {unit}" for name, x in named_arrays(args) if (unit := unit_of(x))]
    if units:
        warnings.warn(
            f"JAX drops units, so the likelihood gets the bare numbers of {', '.join(units)}. "
            "Pass them in the units that it expects, as with quantity.to_value(unit).",
            RunWarning,
            stacklevel=4,
        )
