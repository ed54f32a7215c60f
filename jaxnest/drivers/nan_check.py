"""Naming the cause when ln L is NaN at all of a run's first points."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxnest.core.rounds import live_points
from jaxnest.core.state import State
from jaxnest.drivers.ends import spread_of
from jaxnest.model.data import named_arrays
from jaxnest.model.evaluation import TracedModel
from jaxnest.model.model import Model
from jaxnest.numerics.containers import is_masked
from jaxnest.numerics.jaxprs import as_numpy

_MOST_NAMED = 3


def _gaps(name: str, value: Any) -> str | None:
    """Where it is not finite, in words."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return None
    if array.dtype.kind not in "fc" or is_masked(value) or np.isfinite(array).all():
        return None
    places = np.argwhere(~np.isfinite(np.atleast_1d(array)))
    first = np.atleast_1d(array)[tuple(places[0])]
    others = f" and at {len(places) - 1:,} more places" * (len(places) > 1)
    return (
        f"{name} holds {'NaN' if np.isnan(first) else first}"
        + f" in row {places[0, 0]}{others}" * bool(array.ndim)
    )


def _proven_gaps(state: State, model: Model, traced: TracedModel) -> list[str]:
    """Those that make ln L NaN alone, where it is not once they are all filled."""
    names = [jax.tree_util.keystr(path)[1:] for path, _ in jax.tree.leaves_with_path(model)]
    own, found = traced.prior.model_leaves, traced.likelihood.constants
    names += [f"an array of shape {np.shape(x)} that it reads outside args" for x in found]
    arrays = [*own, *found]
    gaps = {i: text for i, x in enumerate(arrays) if (text := _gaps(names[i], as_numpy(x)))}

    def is_nan_with(left: int | None) -> bool:
        filled = [
            np.nan_to_num(as_numpy(x), nan=1, posinf=1, neginf=1) if i in gaps and i != left else x
            for i, x in enumerate(arrays)
        ]
        mended = replace(
            traced,
            prior=replace(traced.prior, model_leaves=filled[: len(own)]),
            likelihood=replace(traced.likelihood, constants=filled[len(own) :]),
        )
        values = mended.log_likelihoods(live_points(state).points, spread_of(state.settings))
        return bool(np.isnan(np.asarray(values)).all())

    if not gaps or is_nan_with(None):
        return []
    return [text for i, text in gaps.items() if is_nan_with(i)] or list(gaps.values())


def check_for_nan(state: State, model: Model, evaluator: Any) -> None:
    is_all_nan = state.tally.num_nan >= state.settings.num_live and state.front.best == -np.inf
    if not (is_all_nan and state.tally.prior_is_valid):
        return
    if isinstance(evaluator, TracedModel):
        gaps = _proven_gaps(state, model, evaluator)
    else:
        given = named_arrays(evaluator.likelihood.args.value)
        gaps = [text for name, value in given if (text := _gaps(name, value))]
    if gaps:
        raise ValueError(
            f"The log-likelihood is NaN at every point tried: {'; '.join(gaps[:_MOST_NAMED])}. "
            "Drop those rows, or have the likelihood skip them."
        )
    if fault := model._invalid_part():
        raise ValueError(f"The log-likelihood is NaN at every point tried. {fault}")
