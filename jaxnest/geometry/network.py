"""A small neural network for hills: a height less a sum of squares, each of which it learns.

A Gaussian needs only its linear part, a curved ridge only a mild bend of that, and far from its
data it falls away. It works in float32, on inputs and outputs of unit spread.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnest.numerics.arrays import rows
from jaxnest.numerics.randomness import open_uniform, subkey, to_index

# A point then takes about a microsecond.
_WIDTH = 48
_BATCH, _MOMENTUM, _WARM_UP_STEPS = 256, 0.9, 10
# Errors below this count by their square, and larger ones by their size, so that no cliff rules.
_SMALL_ERROR = 0.1
# Passes of this odd polynomial take all singular values close to 1 (Jordan and others, 2024).
_ORTHOGONALISING, _PASSES = (3.4445, -4.775, 2.0315), 4


class Training(NamedTuple):
    num_steps: int | Array
    rate: float
    """At the start. It falls evenly to zero."""


class Layer(NamedTuple):
    weights: Array
    bias: Array

    def __call__(self, inputs: Array) -> Array:
        return inputs @ self.weights + self.bias


class Network(NamedTuple):
    first: Layer
    second: Layer
    linear: Layer
    bend: Array

    def __call__(self, inputs: Array) -> Array:
        hidden = _rectified(self.first(inputs))
        outputs = self.linear(inputs) + (hidden + _rectified(self.second(hidden))) @ self.bend
        return outputs[:, 0] - jnp.sum(outputs[:, 1:] ** 2, axis=1) / (2 * inputs.shape[1]) ** 0.5


def _rectified(x: Array) -> Array:
    return (x + jnp.sqrt(1 + x**2)) / 2


def round_hill(ndim: int, xp: Any) -> Network:
    noise = np.random.default_rng(0).standard_normal
    network: Any = Network(
        first=Layer(noise((ndim, _WIDTH)) / ndim**0.5, noise(_WIDTH)),  # type: ignore[arg-type]
        second=Layer(noise((_WIDTH, _WIDTH)) / _WIDTH**0.5, noise(_WIDTH) / 2),  # type: ignore[arg-type]
        linear=Layer(np.eye(ndim, ndim + 1, 1) / 2**0.5, np.eye(1, ndim + 1)[0]),  # type: ignore[arg-type]
        bend=noise((_WIDTH, ndim + 1)) / 100,  # type: ignore[arg-type]
    )
    return jax.tree.map(lambda array: xp.asarray(array, np.float32), network)


def _equalised(gradient: Array) -> Array:
    """The step of the Muon optimiser. It learns weak directions as fast as strong ones, and here
    halves the evaluations that Adam's networks need.
    """
    unit = gradient * lax.rsqrt(jnp.sum(gradient**2) + 1e-24)
    if gradient.ndim == 1:
        return unit * (len(unit) ** 0.5 / 3)
    is_tall, (linear, cubic, quintic) = len(unit) > unit.shape[1], _ORTHOGONALISING

    def sharpen(_: Array, wide: Array) -> Array:
        gram = wide @ wide.T
        return linear * wide + (cubic * gram + quintic * gram @ gram) @ wide

    wide = lax.fori_loop(0, _PASSES, sharpen, unit.T if is_tall else unit)
    return wide.T if is_tall else wide


def trained(
    key: Array, network: Network, inputs: Array, targets: Array, count: Array, training: Training
) -> Network:
    """On the first `count` rows, bar those whose target is NaN."""
    num_steps, first_rate = training

    def loss(network: Network, chosen: Array) -> Array:
        wanted = rows(targets, chosen)
        errors = jnp.arcsinh(network(rows(inputs, chosen))) - jnp.arcsinh(jnp.nan_to_num(wanted))
        return jnp.sum(jnp.sqrt(_SMALL_ERROR**2 + errors**2) * ~jnp.isnan(wanted))

    def learn(step: Array, carry: tuple[Network, Network]) -> tuple[Network, Network]:
        network, momentum = carry
        gradient = jax.grad(loss)(
            network, to_index(open_uniform(subkey(key, step), (_BATCH,)), count)
        )
        gradient = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), gradient)
        momentum = jax.tree.map(lambda m, g: _MOMENTUM * m + g, momentum, gradient)
        done = step.astype(np.float32)
        rate = first_rate * jnp.minimum((done + 1) / _WARM_UP_STEPS, 1) * (1 - done / num_steps)
        network = jax.tree.map(
            lambda old, m, g: old - rate * _equalised(_MOMENTUM * m + g),
            network,
            momentum,
            gradient,
        )
        return network, momentum

    start = network, jax.tree.map(jnp.zeros_like, network)
    return lax.fori_loop(jnp.int32(0), jnp.int32(num_steps), learn, start)[0]
