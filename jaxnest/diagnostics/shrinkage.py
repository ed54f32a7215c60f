"""The Shrinkage Test (Buchner 2016): does each removed point cut off the volume that it should?"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxnest.core.settings import Goals, Settings
from jaxnest.diagnostics.setup import choose_problem, plan_runs, require_resolution
from jaxnest.diagnostics.uniformity import ks_test
from jaxnest.drivers.cores import across_cores
from jaxnest.drivers.fused import advance, start
from jaxnest.model.evaluation import TracedModel, trace_model
from jaxnest.numerics.arrays import read_rows
from jaxnest.numerics.staging import is_traced
from jaxnest.numerics.switches import own_switches
from jaxnest.numerics.validation import as_key, whole_number
from jaxnest.problems.contours import ContourProblem
from jaxnest.results.evidence import live_counts
from jaxnest.results.status import RunWarning
from jaxnest.samplers.protocol import Sampler

FAILS_BELOW = 0.01


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class ShrinkageResult:
    """The outcome of the Shrinkage Test. A pytree."""

    p_value: Array
    """Of the Kolmogorov-Smirnov test that t ** n is uniform, pooled over the runs."""
    statistic: Array
    bias_per_nat: Array
    """Of the classic ln Z, per nat of information; positive if the volume shrinks too fast."""
    bias_per_nat_err: Array
    num_evals: Array
    """Of all runs together, as a float, since it can pass 32 bits."""
    efficiency: Array
    """Removed points per evaluation."""
    shrinkages: Array
    """t = V[i + 1] / V[i], of shape (runs, iterations). NaN where a run ended early."""
    live_counts: Array
    """n, the number of live points at each removal."""
    run_p_values: Array
    run_statistics: Array
    ndim: int = field(metadata={"static": True})

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.p_value):
            return f"ShrinkageResult(p_value={self.p_value})"
        pace = "fast" if self.bias_per_nat > 0 else "slowly"
        verdict = (
            "passed" if self.p_value >= FAILS_BELOW else f"FAILED, the volume shrinks too {pace}"
        )
        cost = f"\n{self.num_evals:,.0f} evaluations, efficiency {100 * self.efficiency:.3g}%"
        return (
            f"Shrinkage Test in {self.ndim} dimensions: {verdict} (p = {self.p_value:.3g} from "
            f"{np.sum(~np.isnan(self.shrinkages)):,} shrinkages)\nBias of ln Z per nat of "
            f"information: {self.bias_per_nat:+.4f} ± {self.bias_per_nat_err:.4f}"
        ) + cost * bool(self.num_evals > 0)


@partial(jax.jit, static_argnames="ndim")
def _evaluate(
    log_shrinkages: Array, counts: Array, num_removed: Any, num_evals: Any, ndim: int
) -> ShrinkageResult:
    num_removed, num_evals = (jnp.sum(total, dtype=float) for total in (num_removed, num_evals))
    exponentials = -counts * log_shrinkages
    uniforms = jnp.exp(-exponentials)
    statistic, p_value = ks_test(uniforms)
    run_statistics, run_p_values = jax.vmap(ks_test)(uniforms)
    pace = jnp.nanmean(exponentials)
    pace_err = jnp.nanstd(exponentials) / jnp.sqrt(jnp.sum(~jnp.isnan(exponentials)))
    return ShrinkageResult(
        p_value=p_value,
        statistic=statistic,
        bias_per_nat=1 - 1 / pace,
        bias_per_nat_err=pace_err / pace**2,
        num_evals=num_evals,
        efficiency=num_removed / num_evals,
        shrinkages=jnp.exp(log_shrinkages),
        live_counts=counts,
        run_p_values=run_p_values,
        run_statistics=run_statistics,
        ndim=ndim,
    )


@partial(jax.jit, static_argnames=("problem", "settings", "num_iterations"))
def _run_batch(
    keys: Array,
    goals: Goals,
    model: TracedModel,
    problem: ContourProblem,
    settings: Settings,
    num_iterations: int,
) -> tuple[Array, ...]:
    def run_one(key: Array) -> tuple[Array, ...]:
        state = advance(start(key, model, goals, settings), model)
        log_volumes = problem.log_volume(state.record.log_likelihood)
        before = jnp.concatenate([jnp.zeros(1), log_volumes[:-1]])
        usable = (before <= problem.max_log_volume) & (
            jnp.arange(len(before)) < state.front.num_dead
        )
        steps = jnp.where(
            usable, jnp.where(log_volumes == before, 0, log_volumes - before), jnp.nan
        )
        counts = live_counts(state.record, state.rounds, settings.num_live)
        window = read_rows((steps, counts), jnp.argmax(usable), num_iterations)
        return *window, state.front.num_dead, state.num_evals

    return jax.vmap(run_one)(keys)


@own_switches()
def shrinkage_test(
    key: Array,
    sampler: Sampler | None = None,
    ndim: int | None = None,
    *,
    problem: ContourProblem | None = None,
    num_live: int = 400,
    num_iterations: int = 10_000,
    num_runs: int = 8,
    round_size: int | None = None,
    max_evals: int | None = None,
) -> ShrinkageResult:
    """Test whether a sampler draws uniformly from the contours, over one vmapped batch of runs.

    The default depth needs float64, and raises an error that says so otherwise.

    Args:
        key: A JAX random key.
        sampler: The sampler to test; None is the default one.
        ndim: The dimension of the paper's hyper-pyramid.
        problem: Another likelihood with known contour volumes, in place of `ndim`.
        num_live: Live points.
        num_iterations: Shrinkages to collect from each run.
        num_runs: Independent runs.
        round_size: New points per round. The default, `num_live // 8`, is close to the paper's
            algorithm; `run` uses `num_live`.
        max_evals: The budget of each run.
    """
    problem = choose_problem(ndim, problem)
    num_iterations = whole_number("num_iterations", num_iterations, 10)
    num_runs = whole_number("num_runs", num_runs)
    settings, goals = plan_runs(
        sampler, problem, num_live, num_iterations, num_runs, round_size, max_evals
    )
    keys = jax.random.split(as_key(key), num_runs)
    runs = across_cores(
        _run_batch,
        keys,
        goals,
        trace_model(problem.model),
        problem=problem,
        settings=settings,
        num_iterations=num_iterations,
    )
    result = _evaluate(*runs, ndim=problem.ndim)
    if not is_traced(result) and (missing := int(np.isnan(result.shrinkages).sum())):
        warnings.warn(
            f"The runs ended with {missing:,} of {result.shrinkages.size:,} shrinkages missing, "
            "and the test uses the rest. Raise max_evals or lower num_iterations.",
            RunWarning,
            stacklevel=3,
        )
    return result


def _as_runs(values: Any) -> list[np.ndarray]:
    several = np.ndim(values) != 0 if not isinstance(values, list | tuple) else True
    several = several and len(values) > 0 and np.ndim(values[0]) > 0
    return [np.asarray(run) for run in values] if several else [np.asarray(values)]


def _counts_from_births(ordered: np.ndarray, births: np.ndarray) -> np.ndarray:
    births = np.sort(np.where(np.isnan(births), -np.inf, births))
    return np.searchsorted(births, ordered) - np.arange(len(ordered))


@own_switches()
def shrinkage_test_from_runs(
    problem: ContourProblem,
    log_likelihood: ArrayLike | Sequence[ArrayLike],
    *,
    live_counts: ArrayLike | Sequence[ArrayLike] | None = None,
    birth_log_likelihood: ArrayLike | Sequence[ArrayLike] | None = None,
    num_evals: float = np.nan,
) -> ShrinkageResult:
    """The Shrinkage Test on another library's runs of `problem.log_likelihood` over the unit cube.

    Args:
        problem: The problem that was run.
        log_likelihood: The dead points' ln L, from the run's start; or a list, one for each run.
        live_counts: The number of live points at each death: one number, or one for each point.
            With one number, leave out the final live points.
        birth_log_likelihood: In place of `live_counts`, the threshold above which each point was
            drawn; -inf or NaN for the first ones. With these, include the final live points.
        num_evals: The evaluations of all runs, for the efficiency.
    """
    problem = choose_problem(None, problem)
    if (live_counts is None) == (birth_log_likelihood is None):
        raise TypeError("Give either live_counts or birth_log_likelihood.")
    runs = _as_runs(log_likelihood)
    extras = _as_runs(birth_log_likelihood if live_counts is None else live_counts)
    if len(extras) == 1 and extras[0].ndim == 0:
        extras = [np.full(run.shape, extras[0]) for run in runs]
    if [run.shape for run in runs] != [extra.shape for extra in extras] or runs[0].ndim != 1:
        raise ValueError("Give one log-likelihood, and one live count or birth, for each point.")
    steps, counts = np.full((2, len(runs), max(map(len, runs))), np.nan)
    deepest = 0.0
    for row, (run, extra) in enumerate(zip(runs, extras)):
        order = np.argsort(run, kind="stable")
        alive = _counts_from_births(run[order], extra) if live_counts is None else extra[order]
        with np.errstate(invalid="ignore", divide="ignore"):
            log_volumes = np.append(0, problem.log_volume(run[order].astype(float)))
        if not np.isfinite(log_volumes).all() or not np.all(alive >= 1):
            raise ValueError(
                f"Run {row} has log-likelihoods that {problem} cannot give, or points that died "
                "with none alive. Check the problem, and pass the run from its start."
            )
        known = log_volumes[:-1] <= problem.max_log_volume
        steps[row, : len(run)] = np.where(known, np.diff(log_volumes), np.nan)
        counts[row, : len(run)] = alive
        deepest = min(deepest, np.quantile(log_volumes, 0.01))
    if (count := np.sum(~np.isnan(steps))) < 10:
        raise ValueError("The runs end before their contours lie inside the cube. Run for longer.")
    dtype = np.result_type(np.float32, *runs)
    require_resolution(problem, deepest, float(np.nanmedian(counts)), int(count), dtype)
    num_removed = float(sum(map(len, runs)))
    return _evaluate(
        steps, np.nan_to_num(counts).astype(np.int32), num_removed, float(num_evals), problem.ndim
    )
