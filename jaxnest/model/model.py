"""A model: a log-likelihood, a prior and the data."""

import numbers
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest.model.data import as_data, from_data, warn_about_units
from jaxnest.model.priors.base import Distribution, Static
from jaxnest.model.priors.mapping import is_built_in, takes_normal, values_at
from jaxnest.model.priors.trees import (
    add_logs,
    as_prior,
    distributions_of,
    is_distribution,
    log_factors,
    paired,
    reweighted_parts,
    without_factors,
)
from jaxnest.numerics.arrays import float_dtype
from jaxnest.numerics.lapack import one_matrix_at_a_time
from jaxnest.numerics.staging import array_module, is_traced
from jaxnest.numerics.switches import own_switches
from jaxnest.numerics.validation import flag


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
            "`if`, and with x.at[i].set(v) in place of x[i] = v. "
            "To keep plain NumPy code unchanged, build the "
            "model with jaxnest.from_numpy."
        ) from error


@jax.tree_util.register_pytree_with_keys_class
class Model:
    """A pytree whose leaves are the data and the prior's parameters.

    Each run reads the data as they are then, in `args` or wherever else the likelihood keeps them.
    New arrays of the same shapes compile nothing.

    Args:
        log_likelihood: `log_likelihood(params, *args)` returns the scalar ln L of one point, where
            `params` has the structure of `prior`. NaN counts as zero likelihood.
        prior: A distribution of jaxnest, SciPy or NumPyro, or any pytree of them and of numbers,
            which stay fixed.
        args: A tuple of further arguments for `log_likelihood`.
        has_aux: Whether `log_likelihood` returns `(ln L, pytree)`. `result.aux` then holds that
            pytree for each sample.
    """

    _has_aux = False

    def __init__(
        self,
        log_likelihood: Callable[..., Any],
        prior: Any,
        args: Any = (),
        *,
        has_aux: bool = False,
    ) -> None:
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
        self.log_likelihood, self._has_aux = log_likelihood, flag("has_aux", has_aux)
        self.prior = as_prior(prior)
        self.args = args
        if self.ndim == 0:
            raise ValueError("The prior has no parameters. Give it at least one distribution.")

    @property
    def args(self) -> tuple[Any, ...]:
        # What the user gave is converted at each look, since it may have been edited since.
        return as_data(self._args) if self._args_are_raw else self._args

    @args.setter
    def args(self, args: tuple[Any, ...]) -> None:
        as_data(args)  # refuses at once what it cannot take
        warn_about_units(args)
        self._args, self._args_are_raw = tuple(args), True

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Static, bool]]:
        key = jax.tree_util.GetAttrKey
        children = [(key("prior"), self.prior), (key("args"), self.args)]
        return children, (Static(self.log_likelihood), self._has_aux)

    @classmethod
    def tree_unflatten(cls, static: tuple[Static, bool], children: Any) -> "Model":
        self = object.__new__(cls)
        self.log_likelihood, self._has_aux = static[0].value, static[1]
        (self.prior, self._args), self._args_are_raw = children, False
        return self

    @property
    def _distributions(self) -> list[Distribution]:
        return distributions_of(without_factors(self.prior))

    @property
    def ndim(self) -> int:
        """The dimension of the unit cube that the prior maps from."""
        return sum(distribution.ndim for distribution in self._distributions)

    def transform(self, u: Array) -> Any:
        """The parameters at one point of the unit cube."""
        return self._map(u, is_native=False)

    @property
    def _normal_axes(self) -> tuple[bool, ...]:
        """Where a native point holds the normal quantile in place of the uniform number."""
        is_plain = type(self).transform is Model.transform
        return tuple(
            is_plain and takes_normal(d) for d in self._distributions for _ in range(d.ndim)
        )

    def _from_native(self, point: Array) -> Any:
        return self._map(point, is_native=True) if any(self._normal_axes) else self.transform(point)

    def _from_native_as(self, known: Self, point: Array) -> Any:
        """For a traced copy of `known`, whose values serve where tables are made for them."""
        for new, old in zip(self._distributions, known._distributions):
            new._take_shapes(old)
        return self._from_native(point)

    def _split(self, point: Array) -> list[Array]:
        ends = np.cumsum([distribution.ndim for distribution in self._distributions])
        return jnp.split(jnp.asarray(point), ends[:-1])

    @own_switches()
    def _map(self, point: Array, is_native: bool) -> Any:
        parts, structure = jax.tree.flatten(without_factors(self.prior), is_leaf=is_distribution)
        with explain_tracing_errors("prior transform"):
            return jax.tree.unflatten(structure, values_at(parts, self._split(point), is_native))

    def _log_density(self, params: Any, point: Array) -> Any:
        """Of the prior without its factors, at a native point. None if it is not known."""
        parts = self._distributions
        if type(self).transform is not Model.transform or not all(map(is_built_in, parts)):
            return None
        pairs = zip(paired(without_factors(self.prior), params), self._split(point))
        terms = [part._log_density(value, own) for (part, value), own in pairs]
        return None if any(term is None for term in terms) else sum(map(jnp.sum, terms))

    def _invalid_part(self) -> str | None:
        """Why the prior itself gives NaN, if that can be told."""
        return None

    def __repr__(self) -> str:
        name = getattr(self.log_likelihood, "__name__", repr(self.log_likelihood))
        return f"Model({name}, prior={self.prior!r}, {len(self.args)} args)"


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a jaxnest.Model, but is a {type(model).__name__}. "
            "The order is run(key, Model(log_likelihood, prior))."
        )


def with_args(model: Model, args: tuple[Any, ...]) -> Model:
    return model.tree_unflatten((Static(model.log_likelihood), model._has_aux), (model.prior, args))


def periodic_axes(model: Model) -> tuple[bool, ...]:
    return tuple(flag for distribution in model._distributions for flag in distribution.periodic)


def _all_hold(distributions: list[Distribution], xp: Any) -> Any:
    valid: Any = np.True_
    for distribution in distributions:
        for holds, _ in distribution.requirements(xp):
            valid = valid & array_module(holds).all(holds)
    return valid


def prior_is_valid(model: Model) -> Array:
    """The constructors' checks again, for parameters that were traced then or are rounded now."""
    distributions = model._distributions
    if is_traced(distributions):
        return one_matrix_at_a_time(_all_hold)(distributions, jnp)

    def rounded(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)

    with np.errstate(all="ignore"):
        try:
            return _all_hold(jax.tree.map(rounded, distributions), np)
        except np.linalg.LinAlgError:
            return np.False_  # type: ignore[return-value]


def cube_log_likelihood(model: Model, u: Array) -> Array:
    """ln L at one point of the unit cube."""
    return call_likelihood(model, model.transform(u))[0]


def split_aux(output: Any) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            "With has_aux=True, log_likelihood must return the pair (ln L, aux), but returned a "
            f"{type(output).__name__}. Put all further values into one dict or tuple."
        )
    return output[0], output[1]


def call_likelihood(model: Model, params: Any) -> tuple[Array, Any]:
    """ln L, and the aux or None."""
    with explain_tracing_errors("log-likelihood"):
        output = model.log_likelihood(params, *from_data(model.args))
    value, aux = split_aux(output) if model._has_aux else (output, None)
    for path, leaf in jax.tree.leaves_with_path(aux):
        if not isinstance(leaf, jax.Array | np.ndarray | np.bool_ | numbers.Number):
            raise TypeError(
                f"aux{jax.tree_util.keystr(path)} is {leaf!r}. Return only numbers and arrays."
            )
    return _as_scalar(value, "log_likelihood"), aux


def log_factor(prior: Any, params: Any) -> Array | None:
    """Of all reweighted parts together, or None if there are none."""
    with explain_tracing_errors("log_factor"):
        terms = [_as_scalar(term, "log_factor") for term in log_factors(prior, params)]
    return reduce(add_logs, terms) if terms else None


@jax.tree_util.register_pytree_with_keys_class
class FactorModel(Model):
    """Its evidence normalises a reweighted prior."""


def factor_model(model: Model) -> Model | None:
    parts = reweighted_parts(model.prior)
    return FactorModel(partial(log_factor, parts), without_factors(parts)) if parts else None


def _as_scalar(value: Any, name: str) -> Array:
    if not isinstance(value, jax.Array | np.ndarray | np.bool_ | numbers.Number):
        remedy = " Return ln L alone, or pass has_aux=True for a pair (ln L, aux)."
        raise TypeError(
            f"{name} must return a scalar, but returned a {type(value).__name__}."
            + remedy * (name == "log_likelihood")
        )
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"{name} must return a scalar, but returned shape {value.shape}. "
            "It gets one point at a time; sum its terms with jnp.sum."
        )
    if jnp.iscomplexobj(value) or value.dtype == bool:
        remedy = " For a constraint, return jnp.where(holds, 0, -jnp.inf)." * (value.dtype == bool)
        raise TypeError(f"{name} must return a real number, but returned {value.dtype}.{remedy}")
    return value.reshape(()).astype(float_dtype())
