"""Weighted draws in a fixed number of slots, so that memory does not grow with the precision."""

from typing import Any, NamedTuple

from jax import Array

from jaxnest.numerics.arrays import float_dtype, read_rows, write_rows
from jaxnest.numerics.staging import array_module


class Samples(NamedTuple):
    points: Array
    log_likelihood: Array


class Slots(NamedTuple):
    points: Array
    """Each slot keeps one of its draws, chosen in proportion to their weights."""
    log_likelihood: Array
    weights: Array
    """Summed over each slot's draws, like `squared_weights`."""
    squared_weights: Array

    @property
    def samples(self) -> Samples:
        return Samples(self.points, self.log_likelihood)


def blank_slots(count: int, ndim: int, xp: Any) -> Slots:
    points = xp.zeros((count, ndim), float_dtype())
    return Slots(points, *(xp.zeros(count, points.dtype) for _ in range(3)))


def with_draws(
    slots: Slots, num_drawn: Array | int, points: Array, values: Array, weights: Array, luck: Array
) -> Slots:
    """This consumes `slots`, whose number must be a multiple of the batch's."""
    xp, start = array_module(weights), num_drawn % len(slots.weights)
    old = read_rows(slots, start, len(weights))
    wins = luck * (old.weights + weights) < weights
    new = Slots(
        points=xp.where(wins[:, None], points, old.points),
        log_likelihood=xp.where(wins, values, old.log_likelihood),
        weights=old.weights + weights,
        squared_weights=old.squared_weights + weights**2,
    )
    return write_rows(slots, new, start)


def rescaled(slots: Slots, factor: Array) -> Slots:
    factor = factor.astype(slots.weights.dtype)
    return slots._replace(
        weights=slots.weights * factor, squared_weights=slots.squared_weights * factor**2
    )
