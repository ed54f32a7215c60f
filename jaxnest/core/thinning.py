"""Thinning a long record's first rows, which weigh nothing. This is for the host alone.

What is left of them is the record that a run with a few live points would have made, so the
volumes of all later rows stay as they are.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxnest.core.nested import weigh_nested
from jaxnest.core.state import State, used_part
from jaxnest.numerics.arrays import pad_rows, rows
from jaxnest.results.evidence import THINNED_COUNT, live_counts

# Of the evidence so far, which can only grow.
_NEGLIGIBLE = 1e-5


def thinned(state: State) -> State:
    """The same run with fewer rows, if enough of them are negligible."""
    (record, rounds), settings = used_part(state), state.settings
    front: Any = state.front
    counts = live_counts(record, rounds, settings.num_live, front.num_thinned).astype(float)
    negligible = np.searchsorted(np.cumsum(weigh_nested(state).weights), _NEGLIGIBLE)
    depths = np.cumsum(1 / counts[: min(negligible, front.num_dead)])
    # The row nearest to each mark stays. The first one past it would add volume at every cut.
    marks = np.floor(THINNED_COUNT * (depths[:-1] + depths[1:]) / 2)
    later = front.num_thinned + np.flatnonzero(np.diff(marks, prepend=0)[front.num_thinned :])
    if not len(later):
        return state
    kept, cut = np.append(np.arange(front.num_thinned), later), later[-1] + 1
    num_gone, first_round = int(cut - len(kept)), int(record.died[cut]) - 1
    index = np.append(kept, np.arange(cut, len(counts)))
    left: Any = type(record)(*(rows(column, index) for column in record))
    left = left._replace(
        born=np.maximum(left.born - first_round, 0),
        died=np.maximum(left.died - first_round, 0) * (index >= cut),
        founder=np.unique(left.founder, return_inverse=True)[1].astype(np.int32),
    )
    entries: Any = type(rounds)(*(column[first_round:].copy() for column in rounds))
    entries.num_dead[:] -= num_gone
    entries.num_dead[0], entries.threshold[0] = len(kept), -np.inf
    variance = front.thinned_variance + np.sum(counts[front.num_thinned : cut] ** -2)
    front = front._replace(
        round=front.round - first_round,
        num_dead=front.num_dead - num_gone,
        num_thinned=np.int32(len(kept)),
        thinned_variance=variance.astype(front.best.dtype),
    )
    return replace(
        state,
        front=front,
        record=pad_rows(left, settings.max_samples),
        rounds=pad_rows(entries, settings.max_rounds),
    )
