"""The paper's hybrid: a random walk whose proposals a region scales and filters."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnest.geometry.circle import wrap
from jaxnest.geometry.near import count_balls
from jaxnest.numerics.arrays import in_cube, matmul
from jaxnest.numerics.validation import whole_number
from jaxnest.samplers.chains import (
    Chains,
    blank_chains,
    metropolis_accepts,
    move_chains,
    start_chains,
)
from jaxnest.samplers.mlfriends import MLFriends, MLFriendsState
from jaxnest.samplers.protocol import Draws, LivePoints, Proposal, Sampler

# Near the best rate of a random walk in many dimensions.
_TARGET_ACCEPTANCE = 0.25
# A round far from that rate changes the scale by about a factor of two.
_GAIN = 3
# A walk takes about ndim accepted moves to cross its contour; this gives it a few crossings.
_BASE_STEPS, _STEPS_PER_DIMENSION = 30, 10


class FriendsWalkState(NamedTuple):
    friends: MLFriendsState
    chains: Chains
    scale: Array
    """A step's length, as a multiple of the region's radius."""
    accepts: Array
    """Moves made in this round by all chains."""


@dataclass(frozen=True)
class FriendsWalk(Sampler):
    """A Metropolis walk with steps shaped like the balls of `MLFriends`.

    A proposal outside that region is rejected without evaluating the likelihood.

    Args:
        num_steps: Proposals per new point, filtered ones included. Too few bias ln Z.
            None takes 30 + 10 * ndim.
    """

    num_steps: int | None = None

    def __post_init__(self) -> None:
        if self.num_steps is not None:
            whole_number("num_steps", self.num_steps)

    def _steps(self, live: LivePoints) -> int:
        return self.num_steps or _BASE_STEPS + _STEPS_PER_DIMENSION * live.points.shape[1]

    def init(self, key: Array, live: LivePoints, size: int) -> FriendsWalkState:
        chains = blank_chains(size, live.points.shape[1])
        friends = MLFriends().init(key, live, size)
        return FriendsWalkState(
            friends=friends, chains=chains, scale=jnp.ones(()), accepts=jnp.zeros(())
        )

    def prepare(self, key: Array, state: FriendsWalkState, live: LivePoints) -> FriendsWalkState:
        steps = jnp.sum(state.chains.steps)
        excess = (state.accepts - _TARGET_ACCEPTANCE * steps) / (steps + 10)
        return FriendsWalkState(
            friends=MLFriends().prepare(key, state.friends, live),
            chains=start_chains(key, live, len(state.chains.steps)),
            scale=state.scale * jnp.exp(_GAIN * excess),
            accepts=jnp.zeros(()),
        )

    def propose(
        self, key: Array, state: FriendsWalkState, live: LivePoints, size: int
    ) -> tuple[FriendsWalkState, Proposal]:
        region, chains, num_steps = state.friends.region, state.chains, self._steps(live)
        axes = region.ball.axes * (state.scale / live.points.shape[1] ** 0.5)

        def searching(carry: tuple) -> Array:
            # The last step is left to `update`, which hands the chain over.
            return ~carry[1] & (carry[2] < num_steps - 1)

        def attempt(carry: tuple) -> tuple:
            points, found, steps, tries = carry
            noise = jax.random.normal(jax.random.fold_in(key, tries), points.shape)
            new = wrap(chains.points + matmul(noise, axes), live.periodic)
            unrolled = wrap(new - state.friends.seam, live.periodic)
            inside = in_cube(new) & (count_balls(region, unrolled, "euclidean") > 0)
            assert region.cut is not None
            inside &= region.cut.squared_norm(unrolled) <= 1
            retrying = searching(carry) & (tries > 0)
            active = retrying | (tries == 0)
            points = jnp.where(active[:, None], new, points)
            return points, jnp.where(active, inside, found), steps + retrying, tries + 1

        start = chains.points, jnp.zeros(size, bool), chains.steps, jnp.int32(0)
        points, found, steps, _ = lax.while_loop(
            lambda c: searching(c).any() | (c[3] == 0), attempt, start
        )
        state = state._replace(chains=chains._replace(steps=steps))
        return state, Proposal(points, found & (steps < num_steps))

    def update(
        self, key: Array, state: FriendsWalkState, live: LivePoints, draws: Draws
    ) -> tuple[FriendsWalkState, Draws]:
        num_steps = self._steps(live)
        moves = metropolis_accepts(state.chains, draws, live)
        walking = state.chains.steps < num_steps
        chains, draws = move_chains(state.chains, draws, moves, walking, num_steps)
        return state._replace(chains=chains, accepts=state.accepts + jnp.sum(moves)), draws
