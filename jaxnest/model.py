"""A model: a log-likelihood, a prior and the data."""

import numbers
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest.geometry.arrays import float_dtype
from jaxnest.priors.base import Distribution, Static
from jaxnest.priors.from_numpyro import NumPyroLeaf, is_numpyro_distribution


def _is_distribution(value: Any) -> bool:
    return isinstance(value, Distribution) or is_numpyro_distribution(value)


def _as_distribution(path: Any, value: Any) -> Distribution:
    if isinstance(value, Distribution):
        return value
    if is_numpyro_distribution(value):
        return NumPyroLeaf(value)
    remedy = (
        "Wrap a prior transform as priors.Transform(fn, ndim)."
        if callable(value) and not hasattr(value, "ppf")
        else "Use one from jaxnest.priors or NumPyro; pass fixed values in args."
    )
    raise TypeError(
        f"prior{jax.tree_util.keystr(path)} is {value!r}, which is not a distribution. {remedy}"
    )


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
            array = np.array(value)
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


@contextmanager
def explain_tracing_errors(what: str) -> Iterator[None]:
    try:
        yield
    except TypeError as error:
        from_jax = isinstance(error, jax.errors.JAXTypeError)
        if not from_jax and not any(hint in str(error) for hint in ("immutable", "Tracer")):
            raise
        raise TypeError(
            f"JAX cannot trace the {what}: {str(error).splitlines()[0]}\n"
            "Write it with jax.numpy in place of NumPy, SciPy or math, with jnp.where in place of "
            "`if`, and with x.at[i].set(v) in place of x[i] = v. Numbers in args are traced too, "
            "so close over those that set a shape. To keep plain NumPy code unchanged, build the "
            "model with jaxnest.from_numpy."
        ) from error


@jax.tree_util.register_pytree_with_keys_class
class Model:
    """A pytree whose leaves are the data and the prior's parameters.

    New values of the same shapes compile nothing, so long as `log_likelihood` is the same function.

    Args:
        log_likelihood: `log_likelihood(params, *args)` returns the scalar ln L of one point, where
            `params` has the structure of `prior`. NaN counts as zero likelihood.
        prior: A distribution, or any pytree of them.
        args: A tuple of further arguments for `log_likelihood`.
    """

    def __init__(self, log_likelihood: Callable[..., Any], prior: Any, args: Any = ()) -> None:
        if not callable(log_likelihood):
            raise TypeError(
                f"log_likelihood must be a function, but is {log_likelihood!r}. "
                "The order is Model(log_likelihood, prior, args)."
            )
        if not isinstance(args, tuple):
            raise TypeError(
                f"args must be a tuple, but is a {type(args).__name__}. "
                "For one argument, write args=(data,)."
            )
        self.log_likelihood = log_likelihood
        self.prior = jax.tree.map_with_path(_as_distribution, prior, is_leaf=_is_distribution)
        self.args = as_data(tuple(args))
        if self.ndim == 0:
            raise ValueError("The prior has no parameters. Give it at least one distribution.")

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Static]:
        key = jax.tree_util.GetAttrKey
        return [(key("prior"), self.prior), (key("args"), self.args)], Static(self.log_likelihood)

    @classmethod
    def tree_unflatten(cls, static: Static, children: Any) -> "Model":
        self = object.__new__(cls)
        self.log_likelihood, (self.prior, self.args) = static.value, children
        return self

    @property
    def _distributions(self) -> list[Distribution]:
        return jax.tree.leaves(self.prior, is_leaf=_is_distribution)

    @property
    def ndim(self) -> int:
        """The dimension of the unit cube that the prior maps from."""
        return sum(distribution.ndim for distribution in self._distributions)

    def transform(self, u: Array) -> Any:
        """The parameters at one point of the unit cube."""
        ends = np.cumsum([distribution.ndim for distribution in self._distributions])
        parts = iter(jnp.split(jnp.asarray(u), ends[:-1]))
        with explain_tracing_errors("prior transform"):
            return jax.tree.map(
                lambda distribution: distribution.transform(next(parts)),
                self.prior,
                is_leaf=_is_distribution,
            )

    def __repr__(self) -> str:
        name = getattr(self.log_likelihood, "__name__", repr(self.log_likelihood))
        return f"Model({name}, prior={self.prior!r}, {len(self.args)} args)"


def with_args(model: Model, args: tuple[Any, ...]) -> Model:
    return model.tree_unflatten(Static(model.log_likelihood), (model.prior, args))


def periodic_axes(model: Model) -> tuple[bool, ...]:
    return tuple(flag for distribution in model._distributions for flag in distribution.periodic)


def prior_is_valid(model: Model) -> Array:
    """The constructors' checks again, for parameters that were traced then."""
    valid = jnp.array(True)
    for distribution in model._distributions:
        for holds, _ in distribution.requirements(jnp):
            valid &= jnp.all(holds)
    return valid


def cube_log_likelihood(model: Model, u: Array) -> Array:
    """ln L at one point of the unit cube."""
    return params_log_likelihood(model, model.transform(u))


def params_log_likelihood(model: Model, params: Any) -> Array:
    with explain_tracing_errors("log-likelihood"):
        value = model.log_likelihood(params, *from_data(model.args))
    if not isinstance(value, jax.Array | np.ndarray | numbers.Number):
        raise TypeError(
            f"log_likelihood must return a scalar, but returned a {type(value).__name__}. "
            "Return ln L alone."
        )
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"log_likelihood must return a scalar, but returned shape {value.shape}. "
            "It gets one point at a time; sum its terms with jnp.sum."
        )
    if jnp.iscomplexobj(value) or value.dtype == bool:
        raise TypeError(f"log_likelihood must return a real number, but returned {value.dtype}.")
    return value.reshape(()).astype(float_dtype())
