"""A result in words."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxnest.numerics.staging import is_traced
from jaxnest.numerics.switches import own_switches
from jaxnest.results.checks import findings
from jaxnest.results.status import RunWarning, Status
from jaxnest.results.tables import Report, format_like, named_columns, plus_minus

# A `Result`, whose own module imports this one.
Readable = Any
_MAX_LISTED_RUNS = 20
_WORTH_A_NOTE = 1e-6
# Floats that are too coarse leave a parameter fewer values than this in the bulk of the posterior.
_FEW_VALUES, _MOST_NAMED = 64, 5
# The factor that halves the errors of the nested rounds.
_MORE_LIVE_POINTS = 4
# An error bar is itself only known to about this factor.
_NEARLY_MET = 1.1


def require_one_run(result: Readable, what: str) -> None:
    if np.ndim(result.log_z):
        raise ValueError(
            f"{what} needs one run, but got a batch of shape {np.shape(result.log_z)}. "
            "Pick one with results[i], or pool them with jaxnest.merge(results)."
        )


def _coarse_text(result: Readable) -> str:
    if result.status != Status.FLOAT_RESOLUTION.value:
        return ""
    weights = np.asarray(result.weights)
    bulk = weights > weights.max() / 20
    floats = jax.tree.map(lambda a: a if a.dtype.kind == "f" else None, result.samples)
    names = [
        name
        for name, column in named_columns(floats).items()
        if len(np.unique(column[bulk])) <= min(_FEW_VALUES, bulk.sum() / 4) and np.ptp(column) > 0
    ]
    return (
        f" The posterior holds only a few values of {', '.join(names[:_MOST_NAMED])}."
        if names
        else ""
    )


def status_text(result: Readable) -> str:
    status = np.asarray(result.status)
    if status.ndim == 0:
        return Status(int(status)).message + _coarse_text(result)
    codes, counts = np.unique(status, return_counts=True)
    return " ".join(
        f"{count} of {status.size} runs: {Status(int(code)).message}"
        for code, count in zip(codes, counts)
    )


def _nan_text(result: Readable) -> list[str]:
    num_nan, num_evals = (
        np.sum(np.asarray(n), dtype=int) for n in (result.num_nan, result.num_evals)
    )
    if not num_nan:
        return []
    return [
        f"The log-likelihood was NaN at {num_nan:,} of {num_evals:,} points, which count as zero "
        "likelihood. Return -inf there if that is meant."
    ]


@own_switches()
def headline(result: Readable) -> str:
    log_z, status = np.asarray(result.log_z), np.asarray(result.status)
    if log_z.ndim:
        converged = np.sum(status == Status.CONVERGED)
        shape = " x ".join(map(str, log_z.shape))
        span = f", ln Z from {np.min(log_z):.3f} to {np.max(log_z):.3f}" if log_z.size else ""
        return f"{shape} runs{span}, {converged} converged"
    failed = [f", {f.name} check FAILED" for f in findings(result.checks) if f.failed]
    return (
        f"ln Z = {plus_minus(float(log_z), float(result.log_z_err))}, ess = {result.ess:.0f}, "
        f"{int(result.num_evals):,} evaluations, {Status(int(status)).name}{''.join(failed)}"
    )


def _parameter_table(result: Readable) -> tuple[list[list[str]], list[str]]:
    """Also notes on the values that it leaves out."""
    all_weights = np.exp(np.asarray(result.log_weights, float))
    table, notes = [["parameter", "mean", "sd", "5%", "median", "95%"]], []
    for name, column in named_columns(result.samples).items():
        used = (all_weights > 0) & np.isfinite(column)
        if (left_out := all_weights[~used].sum()) > _WORTH_A_NOTE:
            share = f"{100 * left_out:.2g}%"
            notes.append(f"{name} is not finite in {share} of the posterior, which its row omits.")
        values, weights = column[used], all_weights[used]
        if not used.any():
            table.append([name, *["nan"] * 5])
            continue
        mean = np.average(values, weights=weights)
        sd = np.sqrt(np.average((values - mean) ** 2, weights=weights)) * (np.ptp(values) > 0)
        cuts = np.quantile(values, [0.05, 0.5, 0.95], weights=weights, method="inverted_cdf")
        table.append([name, *(format_like(x, sd) for x in (mean, sd, *cuts))])
    return table, notes


def _run_table(result: Readable) -> list[list[str]]:
    fields = result.log_z, result.log_z_err, result.ess, result.num_evals, result.status
    runs = zip(*(np.ravel(field)[:_MAX_LISTED_RUNS].tolist() for field in fields))
    return [["run", "ln Z", "ess", "evaluations", "status"]] + [
        [str(i), plus_minus(log_z, error), f"{ess:.0f}", f"{evals:,}", Status(status).name]
        for i, (log_z, error, ess, evals, status) in enumerate(runs)
    ]


@own_switches()
def summarise(result: Readable) -> Report:
    if is_traced(result):
        raise TypeError("summary() needs numbers. Return the result from jit or vmap first.")
    batched = np.ndim(result.log_z) > 0
    if batched:
        lines = [headline(result)]
    else:
        classic = plus_minus(float(result.classic_log_z), float(result.classic_log_z_err))
        lines = [
            f"ln Z = {plus_minus(float(result.log_z), float(result.log_z_err))}"
            f"  (classic estimate {classic})",
            f"Information {result.information:.2f} nats, {result.ess:,.0f} effective samples, "
            f"{int(result.num_evals):,} evaluations"
            + (f" ({int(result.num_gradients):,} with gradients)" if result.num_gradients else "")
            + ("" if result.num_live is None else f", {int(result.num_live):,} live points"),
        ]
    lines += [status_text(result), *_nan_text(result)]
    for name, figure, failed, advice in findings(result.checks):
        verdict = "passed" if not failed.any() else "FAILED"
        if batched:
            verdict += f" in {failed.sum() or failed.size} of {failed.size} runs"
            figure = f"worst run: {figure}"
        lines.append(f"Check of {name}: {verdict} ({figure})" + f". {advice}" * bool(failed.any()))
    if batched:
        return Report.of(lines, _run_table(result))
    table, notes = _parameter_table(result) if np.isfinite(result.log_z) else ([], [])
    return Report.of(lines + notes, table)


def _target_text(result: Readable, target_error: Any) -> list[str]:
    errors = np.asarray(result.log_z_err)
    num_over = np.sum(errors > _NEARLY_MET * target_error)
    if not _is_beyond_chance(num_over, errors):
        return []
    where = f" in {num_over} of {errors.size} runs" if errors.ndim else ""
    return [
        f"target_error={float(target_error):.2g} was missed{where}. The error bar of "
        f"{errors.max():.2g} allows for a part of the posterior that the run may lack."
    ]


def _is_beyond_chance(count: Any, runs: np.ndarray) -> bool:
    """In a large batch, a few runs fail by chance."""
    return count > (0.02 * runs.size + 1 if runs.ndim else 0)


def warn_about(result: Readable, depth: int = 1, target_error: Any = np.inf) -> None:
    """Warn the caller of the public function `depth` calls up, beyond its decorator."""
    if is_traced(result):
        return
    problems = _nan_text(result)
    if np.any(np.asarray(result.status) != Status.CONVERGED):
        problems.insert(0, status_text(result))
    else:
        failures = [
            f"The check of {f.name} failed ({f.figure}). {f.advice}"
            for f in findings(result.checks)
            if _is_beyond_chance(f.failed.sum(), f.failed)
        ] + _target_text(result, target_error)
        problems += failures
        if failures and result.num_live is not None:
            most = np.asarray(result.num_live).max()  # NumPy's, as JAX's would compile
            problems.append(f"Try num_live={_MORE_LIVE_POINTS * most}.")
    if problems:
        warnings.warn(" ".join(problems), RunWarning, stacklevel=3 + depth)
