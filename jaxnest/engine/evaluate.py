"""Calling the user's functions on batches of points."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxnest.engine.settings import Settings
from jaxnest.engine.state import Tally
from jaxnest.geometry.sums import sums
from jaxnest.model import Model, cube_log_likelihood


def map_points(fn: Callable[[Array], Any], points: Array, batch_size: int | None) -> Any:
    if batch_size is None or batch_size >= len(points):
        return jax.vmap(fn)(points)
    return lax.map(fn, points, batch_size=batch_size)


def log_likelihoods(fn: Callable[[Array], Array], points: Array, settings: Settings) -> Array:
    """`fn` of each point, within `batch_size` and spread over `devices`."""

    def on_one_device(points: Array) -> Array:
        # Gradients come from the posterior, never through the sampling loop.
        return lax.stop_gradient(map_points(fn, points, settings.batch_size))

    if settings.devices is None:
        return on_one_device(points)
    padded = jnp.pad(points, ((0, settings.cost(len(points)) - len(points)), (0, 0)), mode="edge")
    mesh, split = Mesh(np.array(settings.devices), ("points",)), PartitionSpec("points")
    sharded = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )
    whole = jax.sharding.NamedSharding(mesh, PartitionSpec())
    return lax.with_sharding_constraint(sharded(padded), whole)[: len(points)]


def evaluate(
    model: Model, settings: Settings, tally: Tally, points: Array, valid: Array
) -> tuple[Tally, Array]:
    """Count and clean the log-likelihoods: NaN and +inf become -inf, and padding becomes NaN."""
    values = log_likelihoods(lambda u: cube_log_likelihood(model, u), points, settings)
    num_nan, num_infinite = sums(jnp.isnan(values) & valid, (values == jnp.inf) & valid)
    tally = tally._replace(
        num_evals=tally.num_evals + settings.cost(len(points)),
        num_nan=tally.num_nan + num_nan,
        saw_infinity=tally.saw_infinity | (num_infinite > 0),
    )
    return tally, jnp.where(valid, jnp.where(values < jnp.inf, values, -jnp.inf), jnp.nan)
