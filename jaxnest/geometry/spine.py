"""Finding the axis along which a posterior narrows or bends, for a taper to follow."""

import numpy as np
from jax import Array

from jaxnest.geometry.ellipsoids import fit_covariance
from jaxnest.numerics.arrays import matmul
from jaxnest.numerics.staging import array_module, branch

# In a funnel, ln p rises in step with one axis. In a Gaussian, it has no trend along any.
_LEAST_CORRELATION = 0.7
# With this much, a ridge departs from a straight line by about its own width.
_LEAST_BEND = 0.5
# Samples with a gap of over this share of their range lie in separate modes, not on a ridge.
_WIDEST_GAP = 0.25
# For columns that are constant, or that repeat others.
_JITTER = 1e-12


def _unit_columns(columns: Array) -> Array:
    """With a mean of 0 and a length of 1. A constant one stays 0."""
    xp, centred = array_module(columns), columns - columns.mean(axis=0)
    lengths = xp.sqrt((centred**2).sum(axis=0))
    return centred / xp.where(lengths > 0, lengths, 1)


def _best(scores: Array, least: float) -> Array:
    xp = array_module(scores)
    return (xp.arange(len(scores)) == xp.fmax(scores, 0).argmax()) & (scores > least)


def _axis_of_funnel(points: Array, log_density: Array) -> Array:
    xp, is_known = array_module(points, log_density), (log_density > -np.inf)[:, None]
    both = xp.concatenate([points, (log_density - log_density.max())[:, None]], axis=1)
    means = xp.where(is_known, both, 0).sum(axis=0) / is_known.sum()
    both = _unit_columns(xp.where(is_known, both, means))
    return _best(abs((both[:, :-1] * both[:, -1:]).sum(axis=0)), _LEAST_CORRELATION)


def _explained(targets: Array, columns: Array) -> Array:
    """The share of each target's variance that a linear fit to all the columns takes out."""
    if array_module(columns) is np:  # a kernel would add to the compilation of every first run
        # BLAS would wake threads for these sums, which then spin on the cores that XLA needs.
        gram, shared = (np.einsum("ni,nj", columns, x, dtype=float) for x in (columns, targets))
        return (shared * np.linalg.solve(gram + _JITTER * np.eye(len(gram)), shared)).sum(axis=0)
    basis = fit_covariance(columns).whiten(columns) / len(columns) ** 0.5
    return (matmul(basis.T, targets) ** 2).sum(axis=0)


def _axis_of_bend(points: Array) -> Array:
    """On a bent ridge, the other axes together can tell how far one lies from its middle."""
    xp, columns = array_module(points), _unit_columns(points)
    offsets = _unit_columns(xp.sqrt(1 + len(points) * columns**2))
    offsets = _unit_columns(offsets - columns * (columns * offsets).sum(axis=0))
    axis = _best(_explained(offsets, columns), _LEAST_BEND)
    places = xp.sort((columns * axis).sum(axis=1))
    return axis & (xp.diff(places).max() < _WIDEST_GAP * (places[-1] - places[0]))


def find_spine(points: Array, log_density: Array) -> Array:
    """Marks that axis, if there is one. The density may be -inf where it is not known."""
    funnel = _axis_of_funnel(points, log_density)
    return branch(funnel.any(), lambda: funnel, lambda: _axis_of_bend(points))
