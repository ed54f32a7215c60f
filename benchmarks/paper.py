"""Regenerate Table 1, the evidence comparisons and the figures of Buchner (2016)."""

from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import peers
from common import PROBLEMS, output_file, print_header, print_row, run_parts

import jaxnest as jn

KEY = jax.random.key(0)
DIMENSIONS = (2, 7, 20)
SAMPLERS = {"RadFriends": jn.RadFriends(), "SupFriends": jn.SupFriends(), "default": None}
# The paper's p-value and efficiency in per cent, in 2, 7 and 20 dimensions.
TABLE = [
    ("rejection", jn.Rejection(), [(0.73, 0.045), (0.57, 0.043), (0.52, 0.049)]),
    ("ellipsoids, fixed 1.2", jn.MultiEllipsoid(1.2), [(0.047, 31.2), (0, 20.3), (0, 6.41)]),
    ("ellipsoids, bootstrapped", jn.MultiEllipsoid(), [None] * 3),
    ("RadFriends", jn.RadFriends(), [(0.91, 60.6), (0.27, 2.95), (0.30, 0.122)]),
    ("SupFriends", jn.SupFriends(), [(0.53, 60.8), (0.097, 2.30), (0.66, 0.082)]),
    ("Metropolis, 50 steps", jn.Metropolis(50), [(0.20, 2), (0.36, 2), (0.88, 2)]),
    ("Metropolis, 20 steps", jn.Metropolis(20), [(0.16, 5), (0.027, 5), (0.45, 5)]),
    ("Metropolis, 10 steps", jn.Metropolis(10), [(0.073, 10), (0, 10), (0, 10)]),
    ("Metropolis, fixed 1e-5", jn.Metropolis(200, 1e-5, adapt=False), [(0, 0.5), (0, 0.5), None]),
]


def iterations(ndim: int) -> int:
    return 4_000 if ndim == 20 else 10_000


def options_for(sampler: jn.Sampler, ndim: int) -> dict[str, int]:
    """Larger rounds go less deep, so they shrink where the cost is exponential in the depth."""
    if sampler == jn.Rejection():
        return {"num_iterations": 4_000, "round_size": 10}
    if ndim == 20 and sampler in (jn.RadFriends(), jn.SupFriends()):
        return {"num_iterations": 4_000, "round_size": 20, "num_runs": 4}
    return {"num_iterations": iterations(ndim)}


def table() -> None:
    print_header("sampler", "d", "p", "paper's p", "efficiency, %", "paper's", "bias per nat")
    for name, sampler, published in TABLE:
        for ndim, figures in zip(DIMENSIONS, published):
            options = options_for(sampler, ndim)
            test = jn.shrinkage_test(KEY, sampler, ndim, **options)
            p, efficiency = figures or ("", "")
            ours = f"{test.p_value:.2g}", f"{100 * test.efficiency:.3g}"
            print_row([name, ndim, ours[0], p, ours[1], efficiency, f"{test.bias_per_nat:+.3f}"])
            if ndim == 20 and sampler in (jn.SupFriends(), jn.MultiEllipsoid(1.2)):
                picture = f"shrinkage-{type(sampler).__name__.lower()}.png"
                jn.plot.shrinkage(test).savefig(output_file(picture), dpi=80)


def nestle_run(problem: Any, count: int, seed: int) -> dict[str, Any]:
    import nestle

    np.random.seed(seed)
    result = nestle.sample(
        problem.log_likelihood,
        peers.identity,
        problem.ndim,
        400,
        "multi",
        maxiter=count,
        dlogz=1e-300,
    )
    return {"dead": result.logl[:-400], "counts": np.full(len(result.logl) - 400, 400)}


def dynesty_run(problem: Any, count: int, seed: int) -> dict[str, Any]:
    limits = {"maxiter": count, "dlogz": 1e-300, "add_live": False}
    result = peers.dynesty_run(problem.log_likelihood, problem.ndim, seed, limits)
    return {"dead": result.logl, "counts": np.full(len(result.logl), 400)}


def blackjax_run(problem: Any, count: int, seed: int) -> dict[str, Any]:
    dead = blackjax_dead(jax.random.key(seed), problem, count // 100)
    return {"dead": np.sort(dead.ravel()), "counts": np.tile(np.arange(400, 300, -1), len(dead))}


@jax.jit(static_argnums=(1, 2))
def blackjax_dead(key: Any, problem: Any, num_steps: int) -> Any:
    kernel = peers.blackjax_kernel(problem.log_likelihood, problem.ndim, num_delete=100)
    keys = jax.random.split(key, num_steps + 1)
    state = kernel.init(jax.random.uniform(keys[0], (400, problem.ndim)))
    return jax.lax.scan(lambda s, k: kernel.step(k, s), state, keys[1:])[1].particles.loglikelihood


def libraries() -> None:
    print_header("library", "d", "runs", "p")
    runners = {
        "nestle, multi": (nestle_run, 8),
        "dynesty": (dynesty_run, 2),
        "BlackJAX NSS": (blackjax_run, 8),
    }
    for name, (runner, num_runs) in runners.items():
        for ndim in DIMENSIONS:
            problem = jn.problems.Pyramid(ndim)
            runs = [runner(problem, iterations(ndim), seed) for seed in range(num_runs)]
            test = jn.shrinkage_test_from_runs(
                problem, [r["dead"] for r in runs], live_counts=[r["counts"] for r in runs]
            )
            print_row([name, ndim, num_runs, f"{test.p_value:.2g}"])


def evidence_row(problem: Any, name: str, num_live: int) -> jn.Result:
    is_slow = name == "SupFriends" and problem.ndim > 2  # minutes for each run
    options = {"sampler": SAMPLERS[name], "num_live": num_live}
    runs = jn.run_many(KEY, problem.model, 3 if is_slow else 10, **options)
    cells = [
        f"{miss.mean():+.3f}, {np.sqrt(np.mean(miss**2)):.3f}, {error.mean():.3f}"
        for miss, error in (
            (runs.classic_log_z - problem.log_z, runs.classic_log_z_err),
            (runs.log_z - problem.log_z, runs.log_z_err),
        )
    ]
    print_row([problem.name, name, num_live, *cells, f"{runs.num_evals.mean():,.0f}"])
    return runs


def evidences() -> None:
    print_header("problem", "sampler", "live", "classic", "importance", "evaluations")
    for problem in (PROBLEMS[name] for name in ("eggbox", "loggamma2", "loggamma10")):
        batches = {
            f"{name} {num_live}": evidence_row(problem, name, num_live)
            for name in SAMPLERS
            for num_live in (400, 1000)
        }
        figure = jn.plot.evidences(batches, problem.log_z)
        figure.suptitle(problem.name)
        figure.savefig(output_file(f"evidences-{problem.name}.png"), dpi=80)


def regions() -> None:
    u = np.random.default_rng(0).random((20_000, 2))
    x, y = u.T - 0.5
    contours = [
        np.abs(np.hypot(x, y) - 0.3) < 0.04,
        (np.abs(y - 4 * x**2 + 0.25) < 0.06) & (np.abs(x) < 0.35),
        np.hypot(np.abs(x) - 0.25, np.abs(y) - 0.25) < 0.08,
    ]
    figure, panels = plt.subplots(1, 3, figsize=(12, 4.2), layout="constrained")
    for panel, inside in zip(panels, contours):
        jn.plot.region(u[inside][:200], axes=panel)
    figure.savefig(output_file("regions.png"), dpi=75)


if __name__ == "__main__":
    parts = {"table": table, "libraries": libraries, "evidences": evidences, "regions": regions}
    run_parts(parts, __doc__)
