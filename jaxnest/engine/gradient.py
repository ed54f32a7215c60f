"""ln Z as a differentiable function of a model."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnest.engine.evaluate import map_points
from jaxnest.engine.finish import finish_in_cube
from jaxnest.engine.loop import run_to_end
from jaxnest.engine.settings import Settings
from jaxnest.geometry.arrays import rows, systematic_indices
from jaxnest.model import Model, cube_log_likelihood
from jaxnest.results.report import warn_about

_finish_in_cube = jax.jit(finish_in_cube)


@jax.custom_jvp
def _change_in_log_z(log_likelihoods: Array) -> Array:
    """Zero, with the derivatives of ln Z, given ln L at equally weighted posterior samples.

    The value does not read its argument, so without a derivative XLA skips the evaluations.
    """
    return jnp.zeros((), log_likelihoods.dtype)


@_change_in_log_z.defjvp
def _change_in_log_z_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (values,), (changes,) = primals, tangents
    # Equal weights, written so that their own derivative gives the right Hessian.
    weights = jax.nn.softmax(values - lax.stop_gradient(values))
    return _change_in_log_z(values), jnp.sum(weights * changes)


@partial(jax.jit, static_argnames="settings")
def _attach_gradient(
    model: Model,
    log_z: Array,
    converged: Array,
    points: Array,
    log_weights: Array,
    settings: Settings,
) -> Array:
    # Resampling leaves out the points of zero weight, where the gradient may be NaN.
    count = 2 * max(settings.num_slots, 10 * settings.num_live)
    points = rows(points, systematic_indices(jnp.array(0.5), jnp.exp(log_weights), count))
    at_point = jax.checkpoint(lambda u: cube_log_likelihood(model, u))
    values = map_points(at_point, points, settings.batch_size or settings.refine_batch)
    return (log_z + _change_in_log_z(values)) * jnp.where(converged, 1, jnp.nan)


def log_evidence(key: Array, model: Model, **options: Any) -> Array:
    """ln Z as a scalar that works under `jax.grad`, `jit` and `vmap`. Takes the options of `run`.

    The gradient in the data and the prior's parameters is the posterior mean of the gradient of
    ln L at fixed points of the unit cube. It misses the contribution of a jump in the likelihood
    that moves with the parameter, which includes the probabilities of a discrete prior.

    If the run does not converge, the value and the gradient are NaN. `run` tells why.
    """
    fixed = jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, model
    )
    checkpoint, progress = options.pop("checkpoint", None), options.pop("progress", False)
    state = run_to_end(key, fixed, options, checkpoint, progress)[0]
    result = _finish_in_cube(state, fixed)
    warn_about(result)
    return _attach_gradient(
        model, result.log_z, result.converged, result.samples, result.log_weights, state.settings
    )
