"""Differentiable quantile functions that JAX lacks.

Each takes the standard normal quantile z of the probability, which has floats in both far tails.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jaxnest.model.priors.gamma_beta import log_of_gamma, logit_of_beta
from jaxnest.model.priors.tables import look_up
from jaxnest.numerics.arrays import float_dtype, once
from jaxnest.numerics.normal import far_normal, log_far_normal_tail, log_normal_tail, normal_cdf
from jaxnest.numerics.staging import is_traced


def _as_floats(*values: Any) -> Sequence[Array]:
    return jnp.broadcast_arrays(*(jnp.asarray(value, float_dtype()) for value in values))


def _quantile(solve: Callable[..., Array], z: Array, *shapes: Any) -> Array:
    """A table pays in a program, which will see many points."""
    if not is_traced((z, shapes)):
        each = np.array(np.broadcast_arrays(z, *shapes), float)
        values = solve(*each.reshape(len(each), -1))
        return jnp.asarray(values.reshape(each.shape[1:]), float_dtype())
    if not is_traced(shapes):
        found = look_up(solve, jnp.asarray(z, float_dtype()), *shapes)
        if found is not None:
            return found
    return solve(*_as_floats(z, *shapes))


def gamma_quantile(z: Array, concentration: Any) -> Array:
    x = jnp.exp(_quantile(log_of_gamma, z, concentration))
    return jnp.maximum(x, jnp.finfo(x.dtype).tiny)


def beta_logit_quantile(z: Array, a: Any, b: Any) -> Array:
    return _quantile(logit_of_beta, z, a, b)


def student_t_quantile(z: Array, df: Any) -> Array:
    """(t / sqrt(df)) is the sinh of half the logit of a symmetric beta variable."""
    half = (df if is_traced(df) else np.asarray(df)) / 2
    return jnp.sqrt(df) * jnp.sinh(beta_logit_quantile(z, half, half) / 2)


def _central_and_outer_mass(z: Array) -> tuple[Array, Array]:
    """Of the standard normal, between -z and z and beyond. The first has the sign of z."""
    return special.erf(0.5**0.5 * z), 2 * normal_cdf(jnp.where(z < 0, z, -z))


def cauchy_quantile(z: Array) -> Array:
    # As a ratio of sines, where a tangent would round the tail away.
    central, outer = _central_and_outer_mass(z)
    return jnp.sin(jnp.pi / 2 * central) / jnp.sin(jnp.pi / 2 * outer)


def half_cauchy_quantile(z: Array) -> Array:
    return jnp.sin(jnp.pi / 2 * normal_cdf(z)) / jnp.sin(jnp.pi / 2 * normal_cdf(-z))


def exponential_quantile(z: Array) -> Array:
    near_zero = -jnp.log1p(-normal_cdf(jnp.where(z < 0, z, 0)))
    return jnp.where(z < 0, near_zero, -log_normal_tail(z))


def half_normal_quantile(z: Array) -> Array:
    """Half of its square is a gamma variable."""
    return 2**0.5 * jnp.exp(_quantile(log_of_gamma, z, 0.5) / 2)


def _normal_quantile_of_log(log_p: Array) -> Array:
    """The normal quantile of exp(log_p), also where that underflows."""
    limit = float(log_far_normal_tail(np.float64(far_normal(log_p.dtype))))  # type: ignore[arg-type]
    far = jnp.minimum(log_p, limit)
    z = jnp.sqrt(-2 * far)
    for _ in range(3):
        z += (log_far_normal_tail(z) - far) / (z + 1 / z)
    return jnp.where(log_p < limit, -z, special.ndtri(jnp.exp(jnp.maximum(log_p, limit))))


def truncated_normal_quantile(z: Array, loc: Any, scale: Any, low: Any, high: Any) -> Array:
    z, loc, scale, low, high = _as_floats(z, loc, scale, low, high)
    log_above, log_below = once(log_normal_tail(z)), once(log_normal_tail(-z))

    def log_mass_below(sign: int, bound: Array) -> Array:
        finite = jnp.isfinite(bound)  # an infinite bound must stay out of the gradient
        edge = sign * (jnp.where(finite, bound, loc) - loc) / scale
        return jnp.where(finite, log_normal_tail(-edge), jnp.where(sign * bound > 0, 0, -jnp.inf))

    below, above = (
        jnp.logaddexp(
            log_above + log_mass_below(sign, low),
            log_below + log_mass_below(sign, high),
        )
        for sign in (1, -1)
    )
    lower = below < above
    x = jnp.where(lower, 1, -1) * _normal_quantile_of_log(jnp.where(lower, below, above))
    return jnp.clip(loc + scale * x, low, high)


def stick_breaking(z: Array, concentration: Any) -> Array:
    """Map (..., k - 1) normal numbers to a Dirichlet draw of shape (..., k)."""
    xp = jnp if is_traced(concentration) else np
    concentration = xp.asarray(concentration)
    later = xp.flip(xp.cumsum(xp.flip(concentration[..., 1:], -1), axis=-1), -1)
    logits = once(beta_logit_quantile(z, concentration[..., :-1], later))
    one = jnp.ones_like(logits[..., :1])
    left = jnp.concatenate([one, jnp.cumprod(jax.nn.sigmoid(-logits), axis=-1)], axis=-1)
    return left * jnp.concatenate([jax.nn.sigmoid(logits), one], axis=-1)
