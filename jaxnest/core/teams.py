"""A round of slice steps, divided among teams of chains that need not wait for each other.

Each team has the whole round, with the other teams' chains at their end. A chain thus keeps its
random numbers, so the joined round is the undivided one. This is for the host alone.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxnest.core.rounds import Round
from jaxnest.core.state import Pending, Tally
from jaxnest.numerics.arrays import append_rows
from jaxnest.numerics.staging import to_host
from jaxnest.samplers.auto import BySteps
from jaxnest.samplers.slice import Slice, SliceState, steps_of


def has_independent_chains(task: Any) -> bool:
    is_round = isinstance(task, Round) and not task.live.may_be_guided
    return is_round and type(task.sampler) in (Slice, BySteps)


def _walk(task: Round) -> Any:
    state = task.sampler_state
    return to_host(state if isinstance(state, SliceState) else state.walk)


def _with_walk(task: Round, walk: SliceState) -> Round:
    state = task.sampler_state
    state = walk if isinstance(state, SliceState) else state._replace(walk=walk)
    return replace(task, sampler_state=state)


def _team_of(task: Round, count: int) -> np.ndarray:
    return np.arange(task.size) % count


def divided(task: Round, count: int) -> list[Round]:
    walk, team_of = _walk(task), _team_of(task, count)
    end = steps_of(walk)

    def of_team(number: int) -> Round:
        steps = np.where(team_of == number, walk.chains.steps, end)
        filled: Any = np.sum(steps >= end, dtype=np.int32)
        own = walk._replace(chains=walk.chains._replace(steps=steps))
        return replace(_with_walk(task, own), pending=task.pending._replace(filled=filled))

    return [of_team(number) for number in range(count)]


def _joined_tally(before: Any, tallies: Sequence[Any]) -> Tally:
    def gained(name: str) -> Any:
        return sum(getattr(tally, name) - getattr(before, name) for tally in tallies)

    num_evals = max(tally.num_evals for tally in tallies)
    num_used = gained("num_evals") - gained("num_padding")
    return before._replace(
        num_evals=num_evals,
        num_padding=before.num_padding + (num_evals - before.num_evals) - num_used,
        num_nan=before.num_nan + gained("num_nan"),
        saw_infinity=np.any([tally.saw_infinity for tally in tallies]),
    )


def _joined_pending(task: Round, teams: Sequence[Round], walk: Any) -> Pending:
    """The chains that have just ended, in the order in which they did."""
    evals = np.array([team.tally.num_evals for team in teams])
    ended_at = evals[_team_of(task, len(teams))] // task.evals - walk.bracket.tries
    rows = np.argsort(ended_at, kind="stable").astype(np.int32)
    end = steps_of(walk)
    is_new = (_walk(task).chains.steps < end) & (walk.chains.steps == end)
    new: Any = walk.chains.points[rows], walk.chains.log_likelihood[rows], rows
    before = to_host(task.pending)
    (points, values, batch_row), ends = append_rows(before[:3], before.filled, new, is_new[rows])
    return teams[int(evals.argmax())].pending._replace(
        points=points, log_likelihood=values, batch_row=batch_row, filled=ends[-1]
    )


def joined(task: Round, teams: Sequence[Round]) -> Round:
    """All teams of `task` must have stopped after the same batch, or at their end."""
    before, walks = _walk(task), list(map(_walk, teams))
    team_of, rows = _team_of(task, len(teams)), np.arange(task.size)
    chains, trail, bracket = jax.tree.map(
        lambda *each: np.stack(each)[team_of, rows],
        *((walk.chains, walk.trail, walk.bracket) for walk in walks),
    )
    tally = before.tally + sum(walk.tally - before.tally for walk in walks)
    walk = before._replace(chains=chains, trail=trail, bracket=bracket, tally=tally)
    return replace(
        _with_walk(task, walk),
        tally=_joined_tally(task.tally, [team.tally for team in teams]),
        pending=_joined_pending(task, teams, walk),
    )
