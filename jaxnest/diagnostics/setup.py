"""What the tests of a sampler share: the problem, the runs' settings and the check of precision."""

import math
from typing import Any

import numpy as np

from jaxnest.core.settings import Goals, Settings, check_sampler, configure, rows_for_depth
from jaxnest.model.evaluation import trace_model
from jaxnest.numerics.arrays import float_dtype
from jaxnest.numerics.validation import whole_number
from jaxnest.problems.contours import ContourProblem, Pyramid
from jaxnest.results.status import ENABLE_X64
from jaxnest.samplers.protocol import Sampler

# Rounding may move the Kolmogorov-Smirnov statistic by this much of its own noise.
_ALLOWED_DISTORTION = 0.25


def choose_problem(ndim: int | None, problem: ContourProblem | None) -> ContourProblem:
    if problem is None:
        if ndim is None:
            raise TypeError("Give ndim for the hyper-pyramid, or another problem.")
        return Pyramid(ndim)
    if not isinstance(problem, ContourProblem):
        raise TypeError(
            f"problem needs known contour volumes, like problems.Pyramid, but is {problem!r}."
        )
    if ndim not in (None, problem.ndim):
        raise ValueError(f"ndim is {ndim}, but the problem has {problem.ndim}. Give only one.")
    return problem


def require_resolution(
    problem: ContourProblem, log_volume: float, num_live: float, count: int, dtype: Any
) -> None:
    grain = num_live * problem.log_volume_step(log_volume) * float(np.finfo(dtype).eps)
    if grain / 4 > _ALLOWED_DISTORTION / math.sqrt(count):
        remedy = "Use" if np.dtype(dtype) == np.float64 else f"Either {ENABLE_X64}, or use"
        raise ValueError(
            f"{np.dtype(dtype).name} cannot resolve {count:,} shrinkages down to ln V = "
            f"{log_volume:.0f}, so the p-value would test the rounding. {remedy} fewer iterations."
        )


def plan_runs(
    sampler: Sampler | None,
    problem: ContourProblem,
    num_live: int,
    num_iterations: int,
    num_runs: int,
    round_size: int | None,
    max_evals: int | None,
) -> tuple[Settings, Goals]:
    """Runs that go on until their record holds `num_iterations` contours of known volume."""
    num_live = whole_number("num_live", num_live)
    round_size = whole_number(
        "round_size", max(num_live // 8, 1) if round_size is None else round_size
    )
    skipped = -problem.max_log_volume
    spare = rows_for_depth(skipped + 5 * math.sqrt(skipped / num_live), num_live, round_size)
    options = {
        "sampler": None if sampler is None else check_sampler(sampler),
        "num_live": num_live,
        "round_size": round_size,
        "max_samples": spare + num_iterations + num_live + 2 * round_size,
        "max_evals": max_evals,
        "refine": False,
    }
    settings, goals = configure(trace_model(problem.model).traits, options)
    depth = skipped + num_iterations / round_size * math.log1p(round_size / num_live)
    require_resolution(problem, -depth, num_live, num_iterations * num_runs, float_dtype())
    return settings, goals._replace(tolerance=np.zeros_like(goals.tolerance))
