"""Telling whether a saved state belongs to a model."""

import hashlib
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxnest.core.state import State, num_nested
from jaxnest.model.evaluation import Evaluator, Spread, TracedModel
from jaxnest.model.model import Model, periodic_axes
from jaxnest.model.priors.from_numpyro import is_numpyro_distribution
from jaxnest.numerics.jaxprs import as_numpy, equations
from jaxnest.storage.archive import PathLike

_NUM_WITNESSES = 8
# Another batch size or machine may round ln L differently, by about these many floats, or, where
# its terms cancel, by this multiple of the root of their spacing.
_ROUNDING_IN_FLOATS, _CANCELLATION = 200, 20
# In floats of the unit cube: how far off format 1's gamma and beta quantiles are, for large shapes.
_ERROR_OF_FORMAT_1 = 10_000


def mismatch(path: PathLike, what: str) -> ValueError:
    return ValueError(
        f"{path} belongs to another run: {what}. It was left untouched. "
        "Use the model and options of that run, or another path."
    )


def _digest(values: Iterable[Any]) -> str:
    hashed = hashlib.sha256()
    for value in values:
        array = as_numpy(value)
        array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("=")))
        hashed.update(f"{array.shape}".encode() + array.tobytes())
    return hashed.hexdigest()


def _digest_in_any_order(values: Iterable[Any]) -> str:
    """NumPyro orders the leaves of a distribution anew in each process."""
    return hashlib.sha256("".join(sorted(_digest([x]) for x in values)).encode()).hexdigest()


def _digest_of_tree(name: str, tree: Any) -> dict[str, str]:
    """The two kinds have different names, since format 1 holds the ordered one for any tree."""
    if any(map(is_numpyro_distribution, jax.tree.leaves(tree, is_numpyro_distribution))):
        return {f"{name}, as NumPyro holds it": _digest_in_any_order(jax.tree.leaves(tree))}
    return {name: _digest(jax.tree.leaves(tree))}


def _found_data(traced: TracedModel) -> dict[str, str]:
    """The numbers that the trace found in globals, closures and attributes, under a digest of the
    code. Other code, or another JAX, may hold the same data in another form.
    """
    code, numbers = hashlib.sha256(jax.__version__.encode()), []
    for part in (traced.prior.traced, traced.likelihood):
        numbers += part.constants
        for step in equations(part.program.closed.jaxpr):
            code.update(step.primitive.name.encode())
            numbers += [atom.val for atom in step.invars if isinstance(atom, core.Literal)]
            numbers += [x for value in step.params.values() for x in getattr(value, "consts", ())]
    return {f"any order {code.hexdigest()}": _digest_in_any_order(numbers)}


def _python_data(args: tuple[Any, ...]) -> dict[str, str]:
    """Only its arrays: other arguments may be counters or caches, which a run itself changes."""
    leaves = jax.tree.leaves(args)
    arrays = [np.asarray(x) for x in leaves if hasattr(x, "__array__") and hasattr(x, "shape")]
    with jax.enable_x64(True):
        return {"python": _digest(array for array in arrays if array.dtype.kind in "biufc")}


def fingerprint(model: Model, evaluator: Any) -> dict[str, Any]:
    """Take it at the precision of the state."""
    is_traceable = isinstance(evaluator, TracedModel)
    return {
        "number of parameters": model.ndim,
        "periodic axes": list(periodic_axes(model)),
        **_digest_of_tree("prior", model.prior),
        **_digest_of_tree("data", model.args),
        "other data": (
            _found_data(evaluator)
            if is_traceable
            else _python_data(evaluator.likelihood.args.value)
        ),
    }


def check_fingerprint(path: PathLike, saved: dict[str, Any], present: dict[str, Any]) -> None:
    for name, value in present.items():
        if name == "other data":
            if any(value.get(code, data) != data for code, data in saved.get(name, {}).items()):
                raise mismatch(path, "the likelihood reads other data or constants")
        elif saved.get(name, value) != value:
            raise mismatch(path, f"the model differs in its {name}")


def check_witnesses(
    path: PathLike, state: State, evaluator: Evaluator, coarse_axes: Iterable[int]
) -> None:
    """Code cannot be compared, so the likelihood must reproduce some of the saved values."""
    index = np.linspace(0, int(num_nested(state)) - 1, _NUM_WITNESSES).astype(int)
    points, saved = (array[index] for array in state.record[:2])
    spread = Spread(
        is_native=any(state.settings.chart.normal), batch_size=state.settings.batch_size
    )

    def log_likelihoods(points: Any) -> np.ndarray:
        values = np.asarray(evaluator.log_likelihoods(points, spread))
        return np.where(values < np.inf, values, -np.inf)

    values, eps = log_likelihoods(points), float(np.finfo(saved.dtype).eps)
    slack = np.full_like(saved, _CANCELLATION * eps**0.5)

    def agree() -> bool:
        return np.allclose(values, saved, _ROUNDING_IN_FLOATS * eps, slack)

    if agree():
        return
    for axis in coarse_axes:
        moved = points.copy()
        moved[:, axis] += np.copysign(_ERROR_OF_FORMAT_1 * eps, 0.5 - points[:, axis])
        slack += np.nan_to_num(np.abs(log_likelihoods(moved) - values), posinf=0)
    if not agree():
        raise mismatch(
            path, "the model gives other log-likelihoods at the saved points, as other data would"
        )
