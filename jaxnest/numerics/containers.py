"""What other libraries' arrays and tables carry beside their numbers. None of them is imported."""

from typing import Any

import numpy as np


def is_masked(value: Any) -> bool:
    """Whether NumPy's or astropy's mask hides any entry."""
    mask = getattr(value, "mask", None) if hasattr(value, "__array__") else None
    return isinstance(mask, np.ndarray | np.bool_) and mask.dtype == bool and bool(mask.any())


def unit_of(value: Any) -> str:
    """As astropy, pint or unyt hold it. Empty for bare numbers."""
    if getattr(getattr(value, "dtype", None), "kind", "f") not in "iufc":
        return ""
    units = (getattr(value, name, None) for name in ("unit", "units") if hasattr(type(value), name))
    unit = next((str(unit) for unit in units if unit is not None), "")
    return "" if unit == "dimensionless" else unit


def column_names(value: Any) -> list[Any] | None:
    """Of a table of Arrow, xarray, FITS, astropy, pandas or Polars. None for anything else."""
    if hasattr(type(value), "column_names"):
        return list(value.column_names)
    if hasattr(type(value), "data_vars"):
        return list(value.variables)
    if not hasattr(value, "columns") or not hasattr(value, "__getitem__"):
        return None
    return list(value.dtype.names if isinstance(value, np.ndarray) else value.columns)
