"""Motion at a constant speed, in which a force only turns the velocity (Robnik and Seljak 2024).

No energy is stored in the speed, so a walker changes its density sooner than in Newton's motion.
Velocities are rows of length sqrt(ndim), as those of unit variance are in the mean.
"""

import jax.numpy as jnp
from jax import Array, lax


def with_full_speed(velocity: Array) -> Array:
    return velocity * lax.rsqrt(jnp.mean(velocity**2, axis=1, keepdims=True))


def turned(velocity: Array, force: Array, time: Array) -> tuple[Array, Array]:
    """The exact flow under a fixed force. Also the energy that it takes up, which is minus the log
    of its Jacobian.
    """
    speed, freedom = velocity.shape[1] ** 0.5, velocity.shape[1] - 1
    squared, along = jnp.sum(force**2, axis=1), jnp.sum(force * velocity, axis=1)
    inverse = jnp.where(squared > 0, lax.rsqrt(squared), 0)
    cosine, rapidity = along * inverse / speed, time * squared * inverse * speed / freedom
    loss = -jnp.expm1(-rapidity)
    shortfall = (1 - cosine) * loss * (1 - loss / 2)
    kept = (1 - loss) / (1 - shortfall)
    gained = speed * inverse * loss * (1 - (1 - cosine) * loss / 2) / (1 - shortfall)
    new = kept[:, None] * velocity + gained[:, None] * force
    return new, freedom * (rapidity + jnp.log1p(-shortfall))
