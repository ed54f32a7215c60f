"""What a driver sees of the core: tasks that ask for points and are told their values.

Between its first points and its last, a run is a `Round` for each nested round, a `Sounding` after
the last, a `Wave` for each leg of scouts, a `Gauging` of their peaks, a `Stage` for each stage of
the final phase, and a `PathStart` and a `PathBatch` for each batch of annealed paths, or a
`Rehearsal` if they follow a surrogate. Every driver takes each of them through the same loop:

    while task.wants_points():
        task, request = task.ask()
        task = task.tell(request, log_likelihoods(request.points))
"""

from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import numpy as np
from jax import Array

from jaxnest.core.settings import Cost
from jaxnest.core.state import State, Tally
from jaxnest.numerics.staging import array_module, fetch
from jaxnest.numerics.sums import sums


class Task(Protocol):
    """A pytree with all that its batches read or change, which leaves out the long record."""

    @property
    def tally(self) -> Tally: ...

    @property
    def cost(self) -> Cost:
        """Of one batch."""

    @property
    def wants_gradients(self) -> bool:
        """Whether `tell` takes the pair of ln L and its gradient."""

    @classmethod
    def begin(cls, state: State) -> Self:
        """Take up the work under way in a state, or start on the next."""

    def wants_points(self) -> Array:
        """False once it is complete, or the budget is spent.

        It compares only whole numbers: NumPy and XLA take turns in the loop, and must agree.
        """

    def ask(self) -> tuple[Self, Any]:
        """The request has `points` of the unit cube, and what `tell` needs to see again."""

    def tell(self, request: Any, answer: Any) -> Self: ...

    def end(self, state: State) -> State:
        """Put the work into the state, which is consumed. It may end between any two batches."""


def count_values(
    tally: Tally, values: Array, valid: Any, cost: Cost, explores: Any = False
) -> tuple[Tally, Array]:
    """Count and clean log-likelihoods: NaN and +inf become -inf, and padding becomes NaN.

    Where a task `explores`, in all rows or the marked ones, there is no mass, so what it meets
    there is not reported.
    """
    values, valid = fetch(values), fetch(valid)
    xp = array_module(values)
    matters = valid & xp.logical_not(explores)
    num_nan, num_infinite, num_padding = sums(
        xp.isnan(values) & matters,
        (values == np.inf) & matters,
        xp.broadcast_to(~valid, values.shape),
    )
    tally = tally._replace(
        num_evals=tally.num_evals + cost.evals,
        num_padding=tally.num_padding + num_padding * (cost.evals // len(values)),
        num_gradients=tally.num_gradients + cost.gradients,
        num_nan=tally.num_nan + num_nan,
        saw_infinity=tally.saw_infinity | (num_infinite > 0),
    )
    return tally, xp.where(valid, xp.where(values < np.inf, values, -np.inf), np.nan)


def can_afford(tally: Tally, cost: Cost, eval_limit: Array) -> Array:
    return (tally.num_evals + cost.evals <= eval_limit) & ~tally.saw_infinity


@dataclass(frozen=True, kw_only=True)
class OneBatch:
    """The common part of the tasks that ask only once."""

    cost: Cost = field(metadata={"static": True})
    block: int | None = field(default=None, metadata={"static": True})
    """If the batch is larger than usual, the most points that the likelihood should get at once."""
    eval_limit: Array
    tally: Tally
    is_told: Array

    @property
    def wants_gradients(self) -> bool:
        return False

    def wants_points(self) -> Array:
        return ~self.is_told & can_afford(self.tally, self.cost, self.eval_limit)
