"""What a model's `args` may hold, and the form in which JAX gets it."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnest.model.priors.base import Static


def _is_number_list(value: Any) -> bool:
    return (
        isinstance(value, list)
        and len(value) > 0
        and all(isinstance(x, numbers.Number | np.bool_) or _is_number_list(x) for x in value)
    )


def _as_leaf(value: Any) -> Any:
    if isinstance(value, jax.Array | numbers.Number | Static):
        return value
    if hasattr(value, "columns"):
        return {name: _as_leaf(value[name]) for name in value.columns}
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(
            "args holds a masked array, whose mask JAX would ignore. "
            "Drop the masked entries, or pass the data and the mask separately."
        )
    if isinstance(value, list | range) or hasattr(value, "__array__"):
        try:
            array = np.asarray(value)
        except ValueError:  # ragged lists
            return [_as_leaf(part) for part in value]
        if array.dtype.kind in "biufc":
            # Data read from FITS files is big-endian, which JAX refuses.
            return array.astype(array.dtype.newbyteorder("="), copy=False)
    return Static(value)


def as_data(args: Any) -> Any:
    """Lists of numbers and pandas columns become arrays, and tables dicts of them.

    What is not numeric, such as a string or a function, becomes part of the structure.
    """
    return jax.tree.map(
        _as_leaf, args, is_leaf=lambda x: _is_number_list(x) or isinstance(x, Static)
    )


def from_data(args: Any) -> Any:
    """The arguments as the likelihood sees them."""
    return jax.tree.map(
        lambda x: x.value if isinstance(x, Static) else jnp.asarray(x),
        args,
        is_leaf=lambda x: isinstance(x, Static),
    )
