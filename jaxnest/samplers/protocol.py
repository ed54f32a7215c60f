"""What the core asks of a sampler."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LivePoints:
    """N points, uniform in the part of the unit cube where ln L exceeds the threshold."""

    points: Array
    """Shape (N, ndim), in order of rising likelihood."""
    log_likelihood: Array
    threshold: Array
    tie_share: Array
    """The probability with which a point exactly at the threshold counts as above it."""
    log_volume: Array
    """The estimated prior volume of the contour, including any plateau at the threshold."""
    periodic: tuple[bool, ...] = field(metadata={"static": True})
    """Which axes join 1 to 0."""
    normal: tuple[bool, ...] = field(default=(), metadata={"static": True})
    """Internal, like the rest: the axes on which a built-in sampler gets normal quantiles."""
    may_leap: bool = field(default=False, metadata={"static": True})
    may_be_guided: bool = field(default=False, metadata={"static": True})


class Proposal(NamedTuple):
    """A batch of candidates for the core to evaluate."""

    points: Array
    """Shape (size, ndim). Points outside the unit cube are rejected."""
    valid: ArrayLike = True
    """False marks the rows that are only padding."""
    log_volume: ArrayLike = jnp.nan
    """Set this if the candidates came from uniform draws in an envelope that covers the contour.

    It must stay the same through a round, and switches on the importance evidence.
    """
    num_trials: ArrayLike | None = None
    """How many draws from the envelope the batch took, if not `size`."""


class Draws(NamedTuple):
    """Evaluated points. Those marked `accepted` join the live points."""

    points: Array
    log_likelihood: Array
    """NaN where the candidate was padding or outside the cube."""
    accepted: Array


class Sampler(ABC):
    """Draws points uniformly above the threshold.

    Each round, the core calls `prepare` once. It then calls `propose`, evaluates the likelihood
    and calls `update`, until `size` or more points are accepted. Only `propose` has no default.
    While the contour still fills 40% of the prior, the core draws from the prior instead.

    The methods must be traceable, and the state a pytree of fixed shapes and dtypes. A sampler is
    a compile-time constant: make it a frozen dataclass, so that equal ones share compiled code.
    """

    def init(self, key: Array, live: LivePoints, size: int) -> Any:
        """The state at the start of a run. `prepare` sees it before `propose` does."""
        return ()

    def prepare(self, key: Array, state: Any, live: LivePoints) -> Any:
        """Get ready for a new set of live points: build a region, or start walkers."""
        return state

    @abstractmethod
    def propose(self, key: Array, state: Any, live: LivePoints, size: int) -> tuple[Any, Proposal]:
        """The new state and `size` candidates."""

    def update(self, key: Array, state: Any, live: LivePoints, draws: Draws) -> tuple[Any, Draws]:
        """See the evaluated candidates, of which those above the threshold are marked accepted.

        A walker returns its chains' positions instead, and marks those that have just finished.
        """
        return state, draws


def as_arrays(proposal: Proposal, live: LivePoints, size: int) -> Proposal:
    """Fill in the defaults, so that all proposals have the same shapes and dtypes."""
    shape, dtype = (size, live.points.shape[1]), live.points.dtype
    if not isinstance(proposal, Proposal) or jnp.shape(proposal.points) != shape:
        raise TypeError(
            f"A sampler's propose must return (state, Proposal(points)) with points of shape "
            f"{shape}, but returned {jax.tree.map(jnp.shape, proposal)} as the proposal."
        )
    return Proposal(
        jnp.asarray(proposal.points, dtype),
        jnp.broadcast_to(jnp.asarray(proposal.valid, bool), size),
        jnp.asarray(proposal.log_volume, dtype),
        jnp.asarray(size if proposal.num_trials is None else proposal.num_trials, dtype),
    )


def like_state(old: Any, new: Any) -> Any:
    """`new`, checked to have the form of `old`, which JAX's loops require."""
    new = jax.tree.map(jnp.asarray, new)
    try:
        chex.assert_trees_all_equal_shapes_and_dtypes(old, new)
    except AssertionError as error:
        raise TypeError(
            "A sampler's state must keep the structure, shapes and dtypes that its init returned. "
            f"Have init return arrays of the right form. {error}"
        ) from None
    return new
