"""Checks of plain arguments, and the import of optional dependencies."""

import importlib
import math
import numbers
from types import ModuleType
from typing import Any

import jax
import numpy as np


class RunWarning(UserWarning):
    """A run's result should not be used as it stands."""


def _plain_number(name: str, value: Any) -> float:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} must be a plain Python number, but is traced. "
            "Close over it, or list it in jax.jit's static_argnames."
        )
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but is {value!r}.")
    return value  # type: ignore[return-value]


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Also accepts whole floats, such as 1e6."""
    number = _plain_number(name, value)
    if not math.isfinite(number) or number != int(number) or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {value}.")
    return int(number)


def positive_number(name: str, value: Any, below: float = math.inf) -> float:
    number = _plain_number(name, value)
    if not 0 < number < below:
        limit = "finite" if below == math.inf else f"below {below:g}"
        raise ValueError(f"{name} must be positive and {limit}, but is {value}.")
    return float(number)


def flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, but is {value!r}.")
    return bool(value)


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}. Install it with `pip install {package}`, "
            f'or with `pip install ".[{extra}]"` in a clone of jaxnest.'
        ) from error


def as_key(key: Any) -> jax.Array:
    """One key, of the new style or the old, or from an integer."""
    is_scalar = isinstance(key, int) or getattr(key, "shape", None) == ()
    if is_scalar and jax.dtypes.issubdtype(getattr(key, "dtype", type(key)), np.integer):
        return jax.random.key(key)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if dtype == np.uint32 and len(shape) > 0:
        key = jax.random.wrap_key_data(jax.numpy.asarray(key))
    elif not isinstance(key, jax.Array) or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"key must be a JAX random key or an integer, but is {key!r}. "
            "Make one with jax.random.key(0), and pass it first."
        )
    if key.shape:
        raise ValueError(
            f"key must be one key, but has shape {key.shape}. For many, use run_many or jax.vmap."
        )
    return key
