"""Likelihoods and prior transforms that are not written in JAX."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from threading import Lock
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.geometry.arrays import float_dtype
from jaxnest.model import Model
from jaxnest.priors import Transform
from jaxnest.priors.base import Static
from jaxnest.priors.from_numpyro import is_numpyro_distribution

# XLA may call from several threads at once, which plain Python code need not expect.
_ONE_AT_A_TIME = Lock()


def _to_words(leaf: Array) -> Array:
    """Callbacks run in threads that miss `jax.enable_x64`, so 64 bits travel as two words."""
    return lax.bitcast_convert_type(leaf, jnp.uint32) if leaf.dtype.itemsize == 8 else leaf


@dataclass(frozen=True)
class _HostFunction:
    """Calls `fn` on the host with one point, or a whole batch, for an array of `shape` each."""

    name: str
    fn: Static
    args: Static
    vectorized: bool
    shape: tuple[int, ...]

    def apply(self, points: Any) -> np.ndarray:
        count, args = len(jax.tree.leaves(points)[0]), self.args.value
        leaves, structure = jax.tree.flatten(points)
        with _ONE_AT_A_TIME:
            if self.vectorized:
                return np.asarray(self.fn.value(points, *args), float)
            each = (
                jax.tree.unflatten(structure, [leaf[i] for leaf in leaves]) for i in range(count)
            )
            return np.array([self.fn.value(point, *args) for point in each], float)

    def __call__(self, point: Any) -> Array:
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, point))
        words, dtype = [_to_words(leaf) for leaf in leaves], float_dtype()
        kinds = [(leaf.shape, leaf.dtype) for leaf in leaves]
        own_axes = words[0].ndim
        output = jax.eval_shape(_to_words, jax.ShapeDtypeStruct(self.shape, dtype))

        def on_host(*batches: Any) -> np.ndarray:
            leading = batches[0].shape[: batches[0].ndim - own_axes]
            arrays = [
                np.array(b).view(kind).reshape(-1, *shape)
                for b, (shape, kind) in zip(batches, kinds)
            ]
            points = [a.astype(float) if a.dtype.kind == "f" else a for a in arrays]
            values = self.apply(jax.tree.unflatten(structure, points))
            if values.size != len(points[0]) * np.prod(self.shape):
                raise ValueError(
                    f"The {self.name} must return shape {self.shape} for each point, but gave "
                    f"{values.shape} for {len(points[0])} points. Check the setting of vectorized."
                )
            with np.errstate(over="ignore"):
                values = np.ascontiguousarray(values, dtype)
            return values.view(output.dtype).reshape(*leading, *output.shape)

        result = jax.pure_callback(on_host, output, *words, vmap_method="broadcast_all")
        return lax.bitcast_convert_type(result, dtype)


def from_numpy(
    log_likelihood: Callable[..., Any],
    prior: Any,
    ndim: int | None = None,
    *,
    args: tuple[Any, ...] = (),
    vectorized: bool = False,
    periodic: Any = False,
) -> Model:
    """A `Model` from plain Python functions, which JAX calls through `jax.pure_callback`.

    They get float64 NumPy arrays, and must be deterministic. `log_evidence` cannot differentiate
    such a model.

    Args:
        log_likelihood: `log_likelihood(params, *args)`, as for dynesty or UltraNest.
        prior: A prior transform from the unit cube to an array, with `ndim`; or a jaxnest prior.
        ndim: How many numbers the prior transform takes.
        args: Any further arguments, which stay on the host.
        vectorized: Whether both functions take a batch of points along the first axis.
        periodic: For a prior transform, a boolean for each axis that joins 1 to 0.
    """
    if not callable(log_likelihood) or not isinstance(args, tuple):
        raise TypeError("Call from_numpy(log_likelihood, prior_transform, ndim, args=(data,)).")
    if callable(prior) and not is_numpyro_distribution(prior):
        if ndim is None:
            raise TypeError("A prior transform needs ndim: from_numpy(log_likelihood, fn, ndim).")
        transform = _HostFunction("prior transform", Static(prior), Static(()), vectorized, ())
        centre = np.full((1, Transform(prior, ndim).ndim), 0.5)
        transform = replace(transform, shape=transform.apply(centre).shape[1:])
        prior = Transform(transform, ndim, periodic)
    host = _HostFunction("log-likelihood", Static(log_likelihood), Static(args), vectorized, ())
    return Model(host, prior)
