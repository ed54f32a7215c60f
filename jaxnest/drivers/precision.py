"""Which floats a run uses, and a warning for data that float32 would spoil."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxnest.model.model import Model
from jaxnest.model.python import is_python
from jaxnest.numerics.arrays import float_dtype
from jaxnest.results.status import ENABLE_X64, RunWarning
from jaxnest.samplers.calls import is_built_in

# As a share of the data's range.
_LARGEST_ROUNDING = 1e-4


def runs_in_float64(model: Model, sampler: Any) -> bool:
    """On the host. A Python likelihood has all 64 bits to give, whatever JAX's setting; but a
    user's own sampler was written for that setting.
    """
    may_choose = is_python(model) and (sampler is None or is_built_in(sampler))
    return may_choose or float_dtype() == np.float64


def warn_if_data_is_rounded(model: Model) -> None:
    """In float32 mode, JAX silently rounds 64-bit data, which ruins Julian dates and the like."""
    for path, leaf in jax.tree.leaves_with_path(model.args):
        if not isinstance(leaf, np.ndarray) or leaf.dtype.kind not in "iuf":
            continue
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        if dtype == leaf.dtype or (values := leaf[np.isfinite(leaf)]).size == 0:
            continue
        with np.errstate(over="ignore"):
            loss = np.max(np.abs(values.astype(dtype).astype(float) - values))
        if loss > _LARGEST_ROUNDING * np.ptp(values.astype(float)) > 0:
            warnings.warn(
                f"{dtype.name} changes args{jax.tree_util.keystr(path)} by up to {loss:.2g}. "
                f"Subtract its offset, rescale it, or {ENABLE_X64}.",
                RunWarning,
                stacklevel=2,
            )
