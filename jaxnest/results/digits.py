"""Results in float64 while JAX is set to float32. Their arrays are then NumPy's."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import numpy as np

from jaxnest.numerics.arrays import float_dtype
from jaxnest.numerics.staging import is_staging, is_traced, to_device
from jaxnest.numerics.switches import own_switches


def keeping_digits(method: Callable[..., Any]) -> Callable[..., Any]:
    """Lets a method of a result use JAX without rounding its samples."""

    @wraps(method)
    @own_switches()
    def precise(result: Any, *args: Any, **kwargs: Any) -> Any:
        kinds = {getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(result)}
        is_wider = float_dtype() != np.float64 and np.dtype(np.float64) in kinds
        if not is_wider or is_traced((args, kwargs)) or is_staging():
            return method(result, *args, **kwargs)
        with jax.enable_x64(True):
            output = method(result, *args, **kwargs)
        return output if is_traced(output) else to_device(output)

    return precise
