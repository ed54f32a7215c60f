"""A result with fewer rows, and the same ln Z, posterior and volumes. This is on the host."""

from dataclasses import replace

import jax
import numpy as np

from jaxnest.results.result import Result


def _live_counts(shrinkages: np.ndarray) -> np.ndarray:
    """The nearest counts that a run could have had: they fall by at most one at a death."""
    deaths = np.arange(len(shrinkages))
    ever_born = np.maximum(np.round(1 / shrinkages), 1) + deaths
    return np.minimum.accumulate(ever_born[::-1])[::-1] - deaths


def with_fewer_rows(run: Result, factor: int) -> Result:
    """Of every `factor` rows one is drawn by weight, and stands for their weight and volume."""
    size, num_nested = int(run.num_samples), np.count_nonzero(run.live_counts)
    # The best nested sample stays, as a group of its own.
    nested = np.append(np.arange(0, num_nested - 1, factor), num_nested - 1)
    starts = np.append(nested, np.arange(num_nested, size, factor))
    log_weights = np.asarray(run.log_weights[:size])
    # In each group, the largest of these falls on a row in proportion to its weight.
    scores = log_weights + np.random.default_rng(0).gumbel(size=size)
    group = np.repeat(np.arange(len(starts)), np.diff(starts, append=size))
    kept = np.lexsort((-scores, group))[starts]

    log_weights = np.logaddexp.reduceat(log_weights, starts)
    counts = np.zeros(len(starts), run.live_counts.dtype)
    counts[: len(nested)] = _live_counts(np.add.reduceat(1 / run.live_counts[:num_nested], nested))
    return replace(
        jax.tree.map(lambda leaf: leaf[kept] if leaf.ndim else leaf, run),
        log_weights=log_weights,
        ess=np.asarray(1 / np.sum(np.exp(2 * log_weights)), run.ess.dtype),
        num_samples=np.asarray(len(starts), run.num_samples.dtype),
        live_counts=counts,
    )
