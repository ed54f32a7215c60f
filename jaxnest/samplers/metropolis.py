"""A random walk with a Gaussian proposal."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnest.geometry.circle import wrap
from jaxnest.numerics.validation import positive_number, whole_number
from jaxnest.samplers.chains import (
    Chains,
    blank_chains,
    metropolis_accepts,
    move_chains,
    start_chains,
)
from jaxnest.samplers.protocol import Draws, LivePoints, Proposal, Sampler


class MetropolisState(NamedTuple):
    chains: Chains
    accepts: Array
    scale: Array


@dataclass(frozen=True)
class Metropolis(Sampler):
    """Walks `num_steps` Gaussian steps from a live point, with many chains at once.

    Too few steps, or a fixed scale that does not fit the contour, bias ln Z. The steps are the
    same size on all axes, so prefer `Slice` for correlated parameters or unequal scales.

    Args:
        num_steps: Proposals per new point. The paper advises at least 50.
        scale: The first standard deviation of a step, in the unit cube.
        adapt: Whether to steer the scale to half acceptance by Sivia's rule. The chains share
            one scale, which moves by the mean of their votes.
    """

    num_steps: int
    scale: float = 0.1
    adapt: bool = True

    def __post_init__(self) -> None:
        whole_number("num_steps", self.num_steps)
        positive_number("scale", self.scale)

    def init(self, key: Array, live: LivePoints, size: int) -> MetropolisState:
        chains = blank_chains(size, live.points.shape[1])
        return MetropolisState(
            chains=chains, accepts=chains.steps, scale=jnp.asarray(self.scale, float)
        )

    def prepare(self, key: Array, state: MetropolisState, live: LivePoints) -> MetropolisState:
        chains = start_chains(key, live, len(state.accepts))
        return MetropolisState(chains=chains, accepts=chains.steps, scale=state.scale)

    def propose(
        self, key: Array, state: MetropolisState, live: LivePoints, size: int
    ) -> tuple[MetropolisState, Proposal]:
        steps = state.scale * jax.random.normal(key, state.chains.points.shape)
        return state, Proposal(wrap(state.chains.points + steps, live.periodic))

    def update(
        self, key: Array, state: MetropolisState, live: LivePoints, draws: Draws
    ) -> tuple[MetropolisState, Draws]:
        moves = metropolis_accepts(state.chains, draws, live)
        chains, draws = move_chains(state.chains, draws, moves, jnp.array(True), self.num_steps)
        accepts, scale = state.accepts + moves, state.scale
        if self.adapt:
            rejects = chains.steps - accepts
            votes = jnp.sign(accepts - rejects) / jnp.maximum(accepts, rejects).astype(scale.dtype)
            scale = jnp.minimum(scale * jnp.exp(jnp.mean(votes)), 1)
        return MetropolisState(chains=chains, accepts=accepts, scale=scale), draws
