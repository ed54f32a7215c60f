"""Whether the floats are fine enough for the posterior that was found."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnest.engine.evaluate import log_likelihoods
from jaxnest.engine.settings import NUM_PROBES, Settings
from jaxnest.geometry.arrays import clip_to_cube, rows, systematic_indices
from jaxnest.model import Model, params_log_likelihood
from jaxnest.priors.base import Distribution, Elementwise

_COARSE_STEP = 0.25
_COARSE_SHARE = 0.25
_LARGEST_SPACING = 0.5
_PINNED_FLOATS = 16


def _log_likelihood_one_float_away(model: Model, pair: Array) -> Array:
    """ln L at pair[1], the neighbour of pair[0]. Parameters that this did not move get a nudge,
    since an offset in the prior can make them coarser than the cube.
    """
    here, there = (model.transform(u) for u in jnp.split(pair, 2))

    def nudge(distribution: Distribution, old: Any, new: Any) -> Any:
        if not isinstance(distribution, Elementwise) or not jnp.issubdtype(new.dtype, jnp.floating):
            return new
        old, new = jax.lax.stop_gradient((old, new))
        return jnp.where(new == old, jnp.nextafter(new, jnp.inf), new)

    params = jax.tree.map(
        nudge, model.prior, here, there, is_leaf=lambda x: isinstance(x, Distribution)
    )
    return params_log_likelihood(model, params)


def check_resolution(
    model: Model, settings: Settings, points: Array, log_likelihood: Array, weights: Array
) -> tuple[Array, Array]:
    """Whether rounding has spoilt the run, and the variance that it adds to ln Z if it has not."""
    chosen = systematic_indices(jnp.array(0.5), weights, NUM_PROBES)
    here, values = rows(points, chosen), rows(log_likelihood, chosen)
    towards = np.random.default_rng(0).integers(2, size=here.shape).astype(here.dtype)
    pairs = jnp.concatenate([here, clip_to_cube(jnp.nextafter(here, towards))], axis=1)
    moved = log_likelihoods(
        lambda pair: _log_likelihood_one_float_away(model, pair), pairs, settings
    )
    steps = jnp.abs(moved - values)

    limits = jnp.finfo(points.dtype)
    spacing = limits.eps * jnp.mean(jnp.abs(values))
    # The last float below 1 misplaces the face, which matters to a posterior that leans on it.
    face = jnp.sum(limits.epsneg / jnp.mean(1 - here, axis=0))
    coarse = jnp.mean(~(steps < _COARSE_STEP)) > _COARSE_SHARE
    return coarse | (spacing > _LARGEST_SPACING), (spacing / 3) ** 2 + face**2


def is_pinned(live: Array) -> Array:
    """Whether the live points have shrunk to a few floats on some axis."""
    spacing = jnp.finfo(live.dtype).eps * jnp.max(live, axis=0)
    return jnp.any(jnp.ptp(live, axis=0) < _PINNED_FLOATS * spacing)
