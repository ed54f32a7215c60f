"""ln Z as a differentiable function of a model."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnest.core.settings import Settings
from jaxnest.drivers.dispatch import FusedCall, HostCall, read_model
from jaxnest.drivers.ends import spread_of
from jaxnest.drivers.precision import warn_if_data_is_rounded
from jaxnest.model.evaluation import TracedModel, map_points
from jaxnest.model.model import Model, check_model, factor_model
from jaxnest.numerics.arrays import rows, systematic_indices
from jaxnest.numerics.staging import is_staging, is_traced
from jaxnest.numerics.switches import own_switches
from jaxnest.numerics.validation import as_key, positive_number
from jaxnest.results.report import warn_about

# With twice the samples that a default run keeps, resampling adds little noise of its own.
_RESAMPLING_FACTOR, _LEAST_SAMPLES_PER_LIVE_POINT = 2, 10


@jax.custom_jvp
def _change_in_log_z(log_likelihoods: Array) -> Array:
    """Zero, with the derivatives of ln Z, given ln L at equally weighted posterior samples.

    The value does not read its argument, so without a derivative XLA skips the evaluations.
    """
    return jnp.zeros((), log_likelihoods.dtype)


@_change_in_log_z.defjvp
@own_switches()
def _change_in_log_z_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (values,), (changes,) = primals, tangents
    # Equal weights, written so that their own derivative gives the right Hessian.
    weights = jax.nn.softmax(values - lax.stop_gradient(values))
    return _change_in_log_z(values), jnp.sum(weights * changes)


@partial(jax.jit, static_argnames="settings")
def _attach_gradient(
    model: TracedModel,
    log_z: Array,
    converged: Array,
    points: Array,
    log_weights: Array,
    settings: Settings,
) -> Array:
    # Resampling leaves out the points of zero weight, where the gradient may be NaN.
    count = _RESAMPLING_FACTOR * max(
        settings.num_slots, _LEAST_SAMPLES_PER_LIVE_POINT * settings.num_live
    )
    points = rows(points, systematic_indices(0.5, jnp.exp(log_weights), count))
    at_point = jax.checkpoint(lambda u: model.at_point(u, spread_of(settings).is_native)[0])
    values = map_points(at_point, settings.batch_size or settings.refine_batch, points)
    return (log_z + _change_in_log_z(values)) * jnp.where(converged, 1, jnp.nan)


@own_switches()
def log_evidence(key: Array, model: Model, **options: Any) -> Array:
    """ln Z as a scalar that works under `jax.grad`, `jit` and `vmap`. Takes the options of `run`.

    The gradient in the data and the prior's parameters is the posterior mean of the gradient of
    ln L at fixed points of the unit cube. It misses the contribution of a jump in the likelihood
    that moves with the parameter, which includes the probabilities of a discrete prior.

    If the run does not converge, the value and the gradient are NaN. `run` tells why.
    """
    check_model(model)
    warn_if_data_is_rounded(model)
    if (of_factor := factor_model(model)) is None:
        return _log_integral(as_key(key), model, options)
    shared = {}
    if (target := options.get("target_error")) is not None:
        shared["target_error"] = positive_number("target_error", target) / 2**0.5
    whole = _log_integral(as_key(key), model, options | shared)
    return whole - _log_integral(jax.random.fold_in(as_key(key), 1), of_factor, shared)


def _log_integral(key: Array, model: Model, options: dict[str, Any]) -> Array:
    """ln Z, bar the normalisation of a reweighted prior."""
    checkpoint, progress = options.pop("checkpoint", None), options.pop("progress", False)
    evaluator, under_trace = read_model(model, key)
    # Under a plain `grad`, this leaves numbers, and the run can take place on the host.
    fixed, fixed_model = jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, (evaluator, model)
    )
    is_fused = is_traced((key, fixed)) or is_staging()
    call = FusedCall(fixed) if is_fused else HostCall(fixed_model, fixed)
    state = call.start(key, options, checkpoint)
    state, result = call.complete(state, progress, in_cube=True)
    warn_about(result, depth=2, target_error=state.goals.target_error)
    if not under_trace:
        return result.log_z if result.converged else result.log_z * jnp.nan
    return _attach_gradient(
        evaluator,
        result.log_z,
        result.converged,
        result.samples,
        result.log_weights,
        state.settings,
    )
