"""What the nested rounds found, as the later phases use it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from jax import Array

from jaxnest.core.slots import Samples
from jaxnest.core.state import State, num_nested, used_part
from jaxnest.geometry.torus import Seam, fit_seam
from jaxnest.numerics.arrays import systematic_indices
from jaxnest.numerics.kernels import kernel
from jaxnest.numerics.staging import array_module, branch, to_host
from jaxnest.results.evidence import importance_weights
from jaxnest.results.lineages import Lineages, trace_lineages

# Enough to find a gap of a few per cent of the circle.
_POINTS_FOR_SEAM = 512


class Nested(NamedTuple):
    """For the rows of `used_part`."""

    log_z: Array
    """Less the best ln L."""
    log_weights: Array
    weights: Array
    lineages: Lineages


def weigh_nested(state: State) -> Nested:
    record, rounds = used_part(state)
    log_z, log_weights = importance_weights(record, rounds, num_nested(state), state.front.best)
    weights = array_module(log_z).exp(log_weights)
    lineages = trace_lineages(record.founder, weights, len(weights))
    return Nested(log_z=log_z, log_weights=log_weights, weights=weights, lineages=lineages)


def by_effective_size(weights: Array) -> Array:
    """Scaled so that they sum to their effective number of samples."""
    xp, largest = array_module(weights), weights.max()
    # The draws of a hopeless fit have weights whose own squares would underflow.
    weights = weights / xp.where(largest > 0, largest, 1)
    return weights * (weights.sum() / xp.maximum((weights**2).sum(), 1))


def effective_size(weights: Array) -> Array:
    return by_effective_size(weights).sum()


def nested_samples(state: State) -> Samples:
    return Samples(*used_part(state)[0][:2])


def resampled(
    sources: Sequence[tuple[Samples, Array]], size: int, offset: Array | float = 0.5
) -> Samples:
    """Equally weighted samples, from pairs of samples and their weights."""
    xp = array_module(*(weights for _, weights in sources))
    chosen = systematic_indices(offset, xp.concatenate([weights for _, weights in sources]), size)
    taken = None
    for candidates, weights in sources:
        points, values = (xp.take(column, chosen, axis=0, mode="clip") for column in candidates)
        if taken is not None:
            points = xp.where(chosen[:, None] < 0, taken.points, points)
            values = xp.where(chosen < 0, taken.log_likelihood, values)
        taken, chosen = Samples(points, values), chosen - len(weights)
    assert taken is not None
    return taken


def samples_of(state: State, weights: Array, size: int, offset: Array | float = 0.5) -> Samples:
    """Equally weighted ones, from weights of the record's rows."""
    return resampled([(nested_samples(state), weights)], size, offset)


def with_seam(state: State) -> State:
    """The periodic axes are cut once for all later phases, where the posterior is emptiest."""
    refinement, periodic = state.refinement, state.settings.chart.periodic
    assert refinement is not None
    if not any(periodic):
        return state

    def fitted() -> Seam:
        samples = samples_of(state, weigh_nested(state).weights, _POINTS_FOR_SEAM)
        return to_host(_fit_seam(samples.points, periodic))

    is_cut = (refinement.seam.offset != 0).any() | refinement.stage_is_open
    seam = branch(is_cut, lambda: refinement.seam, fitted)
    return replace(state, refinement=refinement._replace(seam=seam))


_fit_seam = kernel(1)(fit_seam)
