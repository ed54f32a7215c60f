"""Are the default sampler's error bars true, and does it pass the Shrinkage Test?"""

from typing import Any

import jax
import numpy as np
from common import PROBLEMS, print_header, print_row, run_parts

import jaxnest as jn
from jaxnest import problems

KEY = jax.random.key(0)


def calibrate(cases: list[tuple[problems.Problem, int, dict[str, Any]]]) -> None:
    print_header(
        "problem", "options", "runs", "RMSE", "mean z", "sd of z", "failed checks", "evaluations"
    )
    for problem, num_runs, options in cases:
        runs = jn.run_many(KEY, problem.model, num_runs, **options)
        misses = np.asarray(runs.log_z) - problem.log_z
        z = misses / runs.log_z_err
        setting = ", ".join(f"`{name}={value}`" for name, value in options.items())
        figures = f"{np.sqrt(np.mean(misses**2)):.4f}", f"{z.mean():+.2f}", f"{z.std(ddof=1):.2f}"
        failed = np.sum(~runs.checks.passed | ~runs.converged)
        print_row(
            [problem.name, setting, num_runs, *figures, failed, f"{np.mean(runs.num_evals):,.0f}"]
        )


def defaults() -> None:
    small = [problem for problem in PROBLEMS.values() if problem.ndim <= 10]
    calibrate([(problem, 100, {}) for problem in (*small, problems.funnel(3))])


def targets() -> None:
    precise, frugal = {"target_error": 0.0005}, {"target_error": 0.01, "num_live": 150}
    calibrate(
        [(PROBLEMS[name], 100, precise) for name in ("loggamma2", "corrgauss8")]
        + [(PROBLEMS[name], 100, frugal) for name in ("loggamma2", "corrgauss8", "loggamma10")]
    )


def many_dimensions() -> None:
    calibrate(
        [
            (PROBLEMS["corrgauss30"], 10, {}),
            (problems.loggamma(30), 10, {}),
            (problems.correlated_gaussian(100), 2, {}),
        ]
    )


def shrinkage() -> None:
    cases = {f"pyramid, {ndim}-D": problems.Pyramid(ndim) for ndim in (2, 7, 20)}
    cases["multi-scale, 7-D"] = problems.Pyramid.multiscale(7)
    cases["three modes, 7-D"] = problems.Pyramids(7)
    cases["correlated Gaussian, 7-D"] = problems.GaussianContours(7)
    cases["bananas, 10-D"] = problems.Bananas(10)
    print_header("problem", "p, default", "p, `Slice`")
    for name, problem in cases.items():
        tests = (
            jn.shrinkage_test(KEY, s, problem=problem, round_size=400) for s in (None, jn.Slice())
        )
        print_row([name, *(f"{test.p_value:.2f}" for test in tests)])


def trajectories() -> None:
    print_header("problem", "p, `Hamiltonian`", "bias per nat")
    smooth = [problems.GaussianContours(7), problems.GaussianContours(20)]
    # Uncorrelated, since the test must first shrink to a contour that lies inside the cube.
    smooth.append(problems.GaussianContours(100, correlation=0.0))
    for problem in (*smooth, problems.Pyramid(7), problems.Pyramid(20)):
        test = jn.shrinkage_test(KEY, jn.Hamiltonian(), problem=problem, round_size=400)
        name = f"{type(problem).__name__}, {problem.ndim}-D"
        print_row([name, f"{test.p_value:.2f}", f"{test.bias_per_nat:+.4f}"])


if __name__ == "__main__":
    parts = {
        "defaults": defaults,
        "targets": targets,
        "dimensions": many_dimensions,
        "shrinkage": shrinkage,
        "trajectories": trajectories,
    }
    run_parts(parts, __doc__)
