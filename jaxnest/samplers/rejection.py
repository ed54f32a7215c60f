"""Rejection sampling from the whole prior."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxnest.numerics.normal import to_normal
from jaxnest.numerics.randomness import open_uniform
from jaxnest.samplers.protocol import LivePoints, Proposal, Sampler


@dataclass(frozen=True)
class Rejection(Sampler):
    """Draws from the whole prior. Exact, but each nat of depth costs e times more."""

    def propose(self, key: Array, state: Any, live: LivePoints, size: int) -> tuple[Any, Proposal]:
        uniform = open_uniform(key, (size, live.points.shape[1]), live.points.dtype)
        return state, Proposal(to_normal(uniform, live.normal), log_volume=0.0)
