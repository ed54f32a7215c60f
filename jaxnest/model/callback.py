"""Calling Python from inside a JAX program."""

from collections.abc import Callable
from dataclasses import dataclass
from threading import Lock
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# XLA may call from several threads at once, which plain Python code need not expect.
_ONE_AT_A_TIME = Lock()


def _to_words(leaf: Array) -> Array:
    """Callbacks run in threads that miss `jax.enable_x64`, so 64 bits travel as two words."""
    is_wide = leaf.dtype.itemsize == 8 and leaf.dtype.kind != "c"
    return lax.bitcast_convert_type(leaf, jnp.uint32) if is_wide else leaf


@dataclass(frozen=True)
class _Callback:
    """Equal from trace to trace, so that compiled code is found again."""

    fn: Callable[[Any], Any]
    structure: Any
    inputs: tuple[jax.ShapeDtypeStruct, ...]
    own_axes: int
    """Of the first input's words, for one point."""
    outputs: tuple[jax.ShapeDtypeStruct, ...]
    output_words: tuple[jax.ShapeDtypeStruct, ...]

    def __call__(self, *batches: Any) -> list[np.ndarray]:
        leading = batches[0].shape[: batches[0].ndim - self.own_axes]
        arrays = [
            np.array(batch).view(kind.dtype).reshape(-1, *kind.shape)
            for batch, kind in zip(batches, self.inputs)
        ]
        with _ONE_AT_A_TIME:
            values = jax.tree.leaves(self.fn(jax.tree.unflatten(self.structure, arrays)))
        with np.errstate(over="ignore"):
            return [
                np.ascontiguousarray(value, kind.dtype)
                .view(words.dtype)
                .reshape((*leading, *words.shape))
                for value, kind, words in zip(values, self.outputs, self.output_words, strict=True)
            ]


def call_back(fn: Callable[[Any], Any], point: Any, example: Any) -> Any:
    """`fn` of one traced point, where `fn` maps a batch of them to rows like `example`."""

    def kind(array: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))

    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, point))
    words, outputs = list(map(_to_words, leaves)), tuple(map(kind, jax.tree.leaves(example)))
    callback = _Callback(
        fn=fn,
        structure=structure,
        inputs=tuple(map(kind, leaves)),
        own_axes=words[0].ndim,
        outputs=outputs,
        output_words=tuple(jax.eval_shape(_to_words, output) for output in outputs),
    )
    results = jax.pure_callback(
        callback, list(callback.output_words), *words, vmap_method="broadcast_all"
    )
    return jax.tree.unflatten(
        jax.tree.structure(example),
        [
            result
            if result.dtype == output.dtype
            else lax.bitcast_convert_type(result, output.dtype)
            for result, output in zip(results, outputs)
        ],
    )
