"""Likelihoods and prior transforms that are not written in JAX."""

import numbers
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest.model.callback import call_back
from jaxnest.model.evaluation import TracedModel, trace_model
from jaxnest.model.memo import as_aux, join_rows, split_rows, stack_aux
from jaxnest.model.model import Model, split_aux
from jaxnest.model.pools import check_pool, num_parts, pool_map
from jaxnest.model.priors.base import Static
from jaxnest.model.priors.from_numpyro import is_numpyro_distribution
from jaxnest.model.priors.from_scipy import is_scipy_distribution
from jaxnest.model.priors.joint import Transform
from jaxnest.model.priors.trees import Reweighted, as_prior, with_factors
from jaxnest.numerics.staging import is_traced
from jaxnest.numerics.validation import flag

# A likelihood may give up on most of its prior, and return no aux there.
_MOST_TRIES_FOR_AUX = 1000


def _count(batch: Any) -> int:
    return len(jax.tree.leaves(batch)[0])


def _in_float64(batch: Any) -> Any:
    """A copy, which the user's function may overwrite."""
    return jax.tree.map(lambda a: np.array(a, float if a.dtype.kind == "f" else None), batch)


def _in_parts(fn: Callable[[Any], Any], batch: Any, pool: Any) -> list[Any]:
    if pool is None:
        return [fn(batch)]
    count = _count(batch)
    edges = np.linspace(0, count, num_parts(pool, count) + 1).astype(int)
    parts = [jax.tree.map(itemgetter(slice(*ends)), batch) for ends in pairwise(edges)]
    return pool_map(pool, fn, parts)


def _check_rows(name: str, values: np.ndarray, count: int, shape: tuple[int, ...]) -> np.ndarray:
    if values.size != count * np.prod(shape):
        raise ValueError(
            f"The {name} must return shape {shape} for each point, but gave "
            f"{values.shape} for {count} points. Check the setting of vectorized."
        )
    return values.reshape(count, *shape)


def _as_parameters(output: Any) -> Any:
    """One array if it can be, as for a list of numbers. Otherwise a pytree of arrays."""
    if not isinstance(output, Mapping) and not hasattr(output, "_fields"):
        with suppress(TypeError, ValueError):
            return np.array(output, float)
    is_mapping = isinstance(output, Mapping)
    if not (is_mapping or isinstance(output, list | tuple)):
        raise TypeError(f"The prior transform must return numbers, but returned {output!r}.")

    def convert(part: Any) -> Any:
        is_whole = np.asarray(part).dtype.kind in "biu" if np.isscalar(part) else False
        return np.array(part) if is_whole else _as_parameters(part)

    if is_mapping:
        return {name: convert(part) for name, part in output.items()}
    return getattr(output, "_make", type(output))(map(convert, output))


@dataclass(frozen=True)
class PythonTransform:
    fn: Static
    vectorized: bool
    form: Any = None
    """The structure of one point's parameters, and their shapes and dtypes, once it is known."""

    def _call(self, u: np.ndarray) -> Any:
        """One that returns nothing has worked in place."""
        output = self.fn.value(u)
        return _as_parameters(u if output is None else output)

    def of_part(self, points: np.ndarray) -> Any:
        points = _in_float64(points)
        if self.vectorized:
            params = self._call(points)
        else:
            params = jax.tree.map(lambda *each: np.array(each), *map(self._call, points))
        if self.form is None:
            return params
        return jax.tree.map(
            lambda leaf, like: _check_rows("prior transform", leaf, len(points), like.shape),
            params,
            self._example,
        )

    def of_batch(self, points: np.ndarray, pool: Any) -> Any:
        return join_rows(_in_parts(self.of_part, points, pool))

    @property
    def _example(self) -> Any:
        structure, kinds = self.form
        return jax.tree.unflatten(structure, [np.zeros(*kind) for kind in kinds])

    def with_form(self, ndim: int) -> "PythonTransform":
        centre = np.full((1, ndim), 0.5)
        leaves, structure = jax.tree.flatten(self.of_part(centre))
        if np.array_equal(leaves[0], centre) and len(leaves) == 1:
            u = (centre if self.vectorized else centre[0]) / 2
            if self.fn.value(u) is None and np.all(u == 0.25):
                raise TypeError("The prior transform neither returns nor changes anything.")
        return replace(self, form=(structure, tuple((x.shape[1:], x.dtype) for x in leaves)))

    def __call__(self, u: Array) -> Array:
        return call_back(_Method(self, "of_part"), u, self._example)


def _as_number(value: Any) -> float:
    if isinstance(value, float):
        return value
    array = np.ma.filled(value, np.nan) if np.ma.is_masked(value) else np.asarray(value)
    if array.size != 1 or not (array.dtype.kind in "iuf" or isinstance(value, numbers.Real)):
        raise (TypeError if array.size == 1 else ValueError)(
            f"The log-likelihood must return one real number, but gave {value!r} of shape "
            f"{array.shape}. Sum its terms, and check the setting of vectorized."
        )
    return float(array.item())


@dataclass(frozen=True)
class PythonLikelihood:
    fn: Static
    args: Static
    vectorized: bool
    has_aux: bool
    pool: Static
    transform: PythonTransform | None = None
    """With this, it takes points of the cube, so that no parameter passes through JAX's floats."""

    def _split(self, output: Any) -> tuple[Any, Any]:
        # A likelihood that gives up on a point need not make up its aux.
        if self.has_aux and not (isinstance(output, float) and not output > -np.inf):
            value, aux = split_aux(output)
            return value, as_aux(aux)
        if isinstance(output, tuple) and len(output) == 2 and not self.vectorized:
            raise TypeError("log_likelihood returned a pair. For (ln L, aux), pass has_aux=True.")
        return output, None

    def of_part(self, batch: Any) -> tuple[np.ndarray, list[Any]]:
        """ln L and the aux of each point. This is what a worker runs."""
        params = self.transform.of_part(batch) if self.transform else _in_float64(batch)
        fn, args, count = self.fn.value, self.args.value, _count(params)
        if self.vectorized:
            values, aux = self._split(fn(params, *args))
            if any(leaf.shape[:1] != (count,) for leaf in jax.tree.leaves(aux)):
                raise ValueError("With vectorized=True, each array of aux needs a row a point.")
            each: Any = split_rows(aux, count)
        else:
            values, each = zip(*(self._split(fn(p, *args)) for p in split_rows(params, count)))
            values = list(map(_as_number, values))
        return _check_rows("log-likelihood", np.array(values, float), count, ()), list(each)

    def of_batch(self, batch: Any, is_wanted: np.ndarray) -> tuple[np.ndarray, list[Any]]:
        """The other points get NaN and no aux."""
        values, each = np.full(len(is_wanted), np.nan), [None] * len(is_wanted)
        if is_wanted.any():
            sendable = replace(self, pool=Static(None))
            wanted = jax.tree.map(itemgetter(is_wanted), batch)
            parts, aux = zip(*_in_parts(sendable.of_part, wanted, self.pool.value))
            values[is_wanted] = np.concatenate(parts)
            for index, one in zip(np.flatnonzero(is_wanted), chain(*aux)):
                each[index] = one
        return values, each

    def values(self, request: tuple[Any, np.ndarray]) -> np.ndarray:
        return self.of_batch(*request)[0]

    def __call__(self, params: Any, is_wanted: Any = True) -> Any:
        return call_back(_Method(self, "values"), (params, is_wanted), np.zeros(()))


@dataclass(frozen=True)
class _Method:
    """Unlike a bound method, it compares its owner by value."""

    owner: Any
    name: str

    def __call__(self, batch: Any) -> Any:
        return getattr(self.owner, self.name)(batch)


@dataclass(frozen=True)
class _Aux:
    likelihood: PythonLikelihood
    example: Static

    def __call__(self, request: tuple[Any, np.ndarray]) -> Any:
        return stack_aux(self.likelihood.of_batch(*request)[1], like=self.example.value)


def is_python(model: Model) -> bool:
    return isinstance(model.log_likelihood, PythonLikelihood)


def python_parts(model: Model) -> PythonLikelihood:
    """The model's likelihood, joined with its prior transform if that is in Python too."""
    likelihood: Any = model.log_likelihood
    transform = getattr(model.prior, "fn", None)
    return replace(likelihood, transform=transform if type(transform) is PythonTransform else None)


def _example_aux(model: Model, likelihood: PythonLikelihood) -> Any:
    """A traced program must know its shapes, which takes a point where there is an aux."""
    for u in np.random.default_rng(0).random((_MOST_TRIES_FOR_AUX, model.ndim)):
        if likelihood.transform:
            point = u
        else:
            with jax.ensure_compile_time_eval():
                point = model.transform(u)
        if is_traced(point):
            break
        (aux,) = likelihood.of_part(jax.tree.map(lambda a: np.asarray(a)[None], point))[1]
        if aux is not None:
            return aux
    raise TypeError(
        "Under jit, vmap or grad, has_aux needs a prior that is not traced, and a likelihood that "
        "returns its aux at every point. Move the call outside, or leave out has_aux."
    )


def trace_any(model: Model) -> TracedModel:
    """Python functions become callbacks."""
    if not is_python(model):
        return trace_model(model)
    likelihood = python_parts(model)
    example = _example_aux(model, likelihood) if likelihood.has_aux else None

    def call(u: Array, params: Any, is_wanted: Array) -> tuple[Array, Any]:
        request, aux = (u if likelihood.transform else params, is_wanted), example
        if jax.tree.leaves(example):
            aux = call_back(_Aux(likelihood, Static(example)), request, example)
        return likelihood(*request), aux

    return trace_model(model, call)


def _traceable_factor(part: Reweighted) -> Callable[[Any], Any]:
    """Its own `log_factor` if JAX can trace that, and otherwise a callback to it."""
    base = Model(float, part.base)
    try:
        jax.eval_shape(lambda: part.log_factor(base.transform(jnp.full(base.ndim, 0.5))))
    except TypeError:
        return PythonLikelihood(
            fn=Static(part.log_factor),
            args=Static(()),
            vectorized=False,
            has_aux=False,
            pool=Static(None),
        )
    return part.log_factor


def from_numpy(
    log_likelihood: Callable[..., Any],
    prior: Any,
    ndim: int | None = None,
    *,
    args: tuple[Any, ...] = (),
    vectorized: bool = False,
    periodic: Any = False,
    has_aux: bool = False,
    pool: Any = None,
) -> Model:
    """A `Model` from plain Python functions.

    They get float64 NumPy arrays whatever JAX's precision, and must be deterministic. Under `jit`
    or `vmap`, JAX calls them through `jax.pure_callback`. `log_evidence` cannot differentiate them.

    Args:
        log_likelihood: `log_likelihood(params, *args)`, as for dynesty or UltraNest.
        prior: A prior transform from the unit cube, with `ndim`; or any prior that `Model` takes.
            The transform returns an array, a list or a dict, or changes its argument in place.
        ndim: How many numbers the prior transform takes.
        args: Any further arguments, which stay on the host.
        vectorized: Whether both functions take a batch of points along the first axis.
        periodic: For a prior transform, a boolean for each axis that joins 1 to 0.
        has_aux: Whether `log_likelihood` returns `(ln L, pytree)`. `result.aux` then holds that
            pytree for each sample.
        pool: Anything with a method `map(fn, items)`, through which each batch then goes. For a
            pool of processes, the functions and `args` must be picklable.
    """
    if not callable(log_likelihood) or not isinstance(args, tuple):
        raise TypeError("Call from_numpy(log_likelihood, prior_transform, ndim, args=(data,)).")
    check_pool(pool)
    if callable(prior) and not (is_numpyro_distribution(prior) or is_scipy_distribution(prior)):
        if ndim is None:
            raise TypeError("A prior transform needs ndim: from_numpy(log_likelihood, fn, ndim).")
        transform = PythonTransform(fn=Static(prior), vectorized=vectorized)
        prior = Transform(transform.with_form(Transform(prior, ndim).ndim), ndim, periodic)
    likelihood = PythonLikelihood(
        fn=Static(log_likelihood),
        args=Static(args),
        vectorized=vectorized,
        has_aux=flag("has_aux", has_aux),
        pool=Static(pool),
    )
    prior = with_factors(as_prior(prior), _traceable_factor)
    return Model(likelihood, prior)
