"""Pooling independent runs of one model."""

import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import special, stats

from jaxnest.numerics.normal import normal_axes
from jaxnest.numerics.staging import is_traced, to_device
from jaxnest.numerics.switches import own_switches
from jaxnest.results.checks import SIGNIFICANCE, Checks
from jaxnest.results.evidence import below_best, classic_estimate
from jaxnest.results.report import warn_about
from jaxnest.results.result import Result, Trail, contour_levels
from jaxnest.results.status import RunWarning, Status

_CUT_SHORT = (Status.RUNNING, Status.MAX_EVALS, Status.MAX_SAMPLES)


def _single_runs(given: Any) -> list[Result]:
    if isinstance(given, Result):
        if is_traced(given):
            raise TypeError("merge changes the arrays' lengths, so call it outside jit and vmap.")
        host = jax.tree.map(np.asarray, given)
        return (
            [host[index] for index in np.ndindex(host.log_z.shape)] if host.log_z.ndim else [host]
        )
    if not isinstance(given, Iterable) or isinstance(given, str | dict):
        raise TypeError(f"merge takes results or lists of them, but got {type(given).__name__}.")
    return [run for item in given for run in _single_runs(item)]


def _shares(errors: np.ndarray) -> np.ndarray:
    """By inverse variance. Similar error bars count alike: their differences are noise that goes
    with the errors themselves, and weighing by it would bias the mean.
    """
    floor = np.finfo(float).tiny ** 0.25
    weights = np.ones_like(errors) if errors.max() <= 2 * errors.min() else (errors + floor) ** -2
    return weights / weights.sum()


def _pooled_order(runs: list[Result]) -> tuple[np.ndarray, np.ndarray]:
    """The order of all used rows, nested samples first, and the pooled live count of each."""
    keys, changes = [], []
    for run in runs:
        counts, values = (
            np.asarray(a[: run.num_samples]) for a in (run.live_counts, contour_levels(run))
        )
        # On a plateau, the order is by how far each run had shrunk its volume there.
        depth = np.cumsum(1 / np.maximum(counts, 1))
        starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
        before = np.append(0, depth)[np.repeat(starts, np.diff(starts, append=len(values)))]
        keys.append(np.stack([depth - before, values, counts == 0]))
        changes.append(np.diff(counts, append=0))
    order = np.lexsort(np.concatenate(keys, axis=1))
    steps = np.concatenate(changes)[order]
    return order, sum(int(run.live_counts[0]) for run in runs) + np.cumsum(steps) - steps


def _with_distinct_founders(runs: list[Result]) -> list[Trail | None]:
    """Or no trails at all, unless the runs hold their points alike."""
    trails: list[Any] = [run._trail for run in runs]
    if any(t is None for t in trails) or len({normal_axes(t.points) for t in trails}) > 1:
        return [None]
    firsts = np.cumsum([0, *(trail.founder.max() + 1 for trail in trails)], dtype=np.int32)
    return [trail._replace(founder=trail.founder + first) for trail, first in zip(trails, firsts)]


def _pooled_p(p_values: list[Any]) -> float:
    """Bonferroni's bound: many runs do not fail for a flaw too small to matter in each."""
    known = np.array(p_values)[~np.isnan(p_values)]
    return min(known.min() * len(known), 1) if len(known) else np.nan


@own_switches()
def merge(*results: Result | Iterable[Result]) -> Result:
    """Pool independent runs of one model, of any lengths and live counts, into one result.

    Takes single results, batches, and lists of either. ln Z is the runs' weighted mean. Their
    scatter is set against their error bars in `checks`, and if too large widens the error bar.
    Runs that were cut short count only towards the classic estimate, unless all were.
    """
    runs = _single_runs(results)
    if not runs:
        raise ValueError("merge needs at least one result.")
    if len({str(jax.tree.map(lambda a: a.shape[1:], run.samples)) for run in runs}) > 1:
        raise ValueError("These runs have different parameters. Merge only runs of one model.")
    if len({str(jax.tree.map(lambda a: a.shape[1:], run.aux)) for run in runs}) > 1:
        raise ValueError(
            "These runs differ in the form of their aux. Merge only runs of one model."
        )
    if len(
        {(run.log_z.item(), run.log_likelihood[:8].tobytes(), run.ess.item()) for run in runs}
    ) < len(runs):
        raise ValueError("A run occurs twice. Give each run its own key, and merge it once.")
    statuses = np.array([run.status for run in runs])
    counted = ~np.isin(statuses, _CUT_SHORT)
    if not counted.any():
        counted[:] = True
    if not counted.all():
        warnings.warn(
            f"{np.sum(~counted)} of {len(runs)} runs were cut short, and count only towards the "
            "classic estimate.",
            RunWarning,
            stacklevel=3,
        )
    kept = [run for run, keep in zip(runs, counted) if keep]
    log_zs, errors = np.array([(run.log_z, run.log_z_err) for run in kept], float).T
    if not np.isfinite([log_zs, errors]).all():
        raise ValueError(f"A run has no finite ln Z. {Status(statuses.max()).message}")
    shares = np.zeros(len(runs))
    shares[counted] = _shares(errors)
    log_z, error = shares[counted] @ log_zs, np.linalg.norm(shares[counted] * errors)
    scatter_p = ratio = np.nan
    if len(kept) > 1:
        chi_square = np.sum(((log_zs - log_z) / errors) ** 2)
        scatter_p, ratio = (
            stats.chi2.sf(chi_square, len(kept) - 1),
            (chi_square / (len(kept) - 1)) ** 0.5,
        )
        error *= ratio if scatter_p < SIGNIFICANCE else 1

    order, counts = _pooled_order(runs)

    def pooled(*columns: Any) -> np.ndarray:
        return np.concatenate([c[: run.num_samples] for c, run in zip(columns, runs)])[order]

    with np.errstate(divide="ignore"):
        log_weights = pooled(*(run.log_weights + np.log(s) for run, s in zip(runs, shares)))
    weights = special.softmax(log_weights)

    def pooled_if_known(columns: list[Any]) -> Any:
        is_known = len({jax.tree.structure(column) for column in columns}) == 1
        return jax.tree.map(pooled, *columns) if is_known else None

    values = pooled(*map(contour_levels, runs))
    best = values[np.count_nonzero(counts) - 1]
    number: Any = partial(np.asarray, dtype=values.dtype)
    with np.errstate(all="ignore"):
        classic_log_z, classic_variance = classic_estimate(below_best(values, best), counts)  # type: ignore[arg-type]
    checks = Checks(
        insertion_p=number(_pooled_p([run.checks.insertion_p for run in kept])),
        volume_p=number(_pooled_p([run.checks.volume_p for run in kept])),
        max_weight=number(weights.max()),
        weight_limit=number(max(run.checks.weight_limit.item() for run in kept)),
        scatter_p=number(scatter_p),
        scatter_ratio=number(ratio),
        unseen=number(np.fmax.reduce([run.checks.unseen for run in kept])),
        kinship=number(np.fmax.reduce([run.checks.kinship for run in kept])),
    )
    live = [run.num_live for run in runs]
    fields: dict[str, Any] = {
        "log_z": number(log_z),
        "log_z_err": number(error),
        "samples": jax.tree.map(pooled, *(run.samples for run in runs)),
        "log_weights": number(log_weights),
        "log_likelihood": pooled(*(run.log_likelihood for run in runs)),
        "log_prior": pooled_if_known([run.log_prior for run in runs]),
        "_levels": pooled_if_known([run._levels for run in runs]),
        "_trail": pooled_if_known(_with_distinct_founders(runs)),
        "ess": number(1 / np.sum(weights**2)),
        "information": number(shares[counted] @ [run.information for run in kept]),
        "status": np.int32(statuses[counted].max()),
        "checks": checks,
        "classic_log_z": number(classic_log_z + best),
        "classic_log_z_err": number(np.sqrt(classic_variance)),
        "num_samples": np.int32(len(order)),
        "live_counts": counts.astype(np.int32),
        "birth_log_likelihood": pooled(*(run.birth_log_likelihood for run in runs)),
        "num_live": None if None in live else np.sum(live, dtype=np.int32),
        "aux": jax.tree.map(pooled, *(run.aux for run in runs)),
    }
    # NumPy's integers, since the sums can pass 32 bits.
    totals: dict[str, Any] = {
        name: np.sum([getattr(run, name) for run in runs], dtype=np.int64)
        for name in ("num_evals", "num_gradients", "num_nan")
    }
    merged = Result(**to_device(fields), **totals)
    warn_about(merged)
    return merged
