"""jaxnest beside its peers: accuracy, evaluations, time, and cost = seconds x RMSE²."""

import argparse
import dataclasses
import math
import multiprocessing
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import peers
from common import PROBLEMS, machine, output_file, print_header, print_row, race, timed
from harder_problems import find_case, harder_problems, on_unit_cube

from jaxnest.problems import Problem

PEERS = {
    "BlackJAX": peers.blackjax,
    "JAXNS": peers.jaxns,
    "UltraNest": peers.ultranest,
    "dynesty": peers.dynesty,
    "nautilus": peers.nautilus,
}
SAMPLERS = ["jaxnest", *PEERS]
FAST, IN_JAX = ("jaxnest", "BlackJAX"), ("jaxnest", "BlackJAX", "JAXNS")
# With fewer seeds than this, a sampler's own error bar is a better guess than its RMSE.
LEAST_SEEDS_FOR_RMSE = 10
# A problem's name and the folder of its data, from which another process can build it.
Recipe = tuple[str, Path | None]


def runner_of(name: str, recipe: Recipe) -> peers.Runner:
    if name == "jaxnest":
        return peers.runner_of(find_case(*recipe)[0])
    return PEERS[name](on_unit_cube(*recipe))


def count_blackjax_evals(problem: Problem) -> int:
    total = 0

    def count(points: np.ndarray) -> np.ndarray:
        nonlocal total
        total += points[..., 0].size
        return np.zeros(points.shape[:-1], np.int32)

    def counted(u: Any) -> Any:
        zero = jax.ShapeDtypeStruct((), np.int32)
        return problem.log_likelihood(u) + jax.pure_callback(
            count, zero, u, vmap_method="broadcast_all"
        )

    peers.blackjax(dataclasses.replace(problem, log_likelihood=counted))(0)
    return total


def seconds_per_eval(name: str, problem: Problem) -> float:
    """The likelihood alone, called as that sampler calls it."""
    points = np.random.default_rng(0).random((50, 400, problem.ndim))
    if name in IN_JAX:
        batches = jax.jit(lambda p: jax.lax.map(jax.vmap(problem.log_likelihood), p))
        on_device = jax.device_put(points)
        return race([lambda _: batches(on_device)], 9)[0] / (50 * 400)
    batch = points[0, 0] if name == "dynesty" else points[0, :100]
    return race([lambda _: problem.log_likelihood(batch)], 99)[0] / (batch.size / problem.ndim)


def first_call(name: str, recipe: Recipe) -> float:
    runner = runner_of(name, recipe)
    jax.jit(lambda key: jax.random.uniform(key))(jax.random.key(0))  # starts the backend
    return timed(runner, 0)[0]


def cold_seconds(names: list[str], recipe: Recipe, repeats: int) -> dict[str, float]:
    """Medians over fresh processes. The samplers take turns."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        seconds = [[pool.apply(first_call, (n, recipe)) for n in names] for _ in range(repeats)]
    return dict(zip(names, np.median(seconds, axis=0)))


def measure(names: list[str], recipe: Recipe, seeds: int, limit: float, pipe: Any) -> None:
    """In a process of its own, so that a slow peer can be stopped. The samplers take turns."""
    problem = on_unit_cube(*recipe)
    runners = {name: runner_of(name, recipe) for name in names}
    began = time.monotonic()
    for seed in range(seeds + 1):
        for name, runner in runners.items():
            seconds, outcome = timed(runner, seed)
            if name == "BlackJAX" and seed == 0:
                outcome = outcome._replace(num_evals=count_blackjax_evals(problem))
            # On the harder problems, jaxnest's own sines and skipped padding would spoil the share.
            is_timed = seed == 0 and recipe[0] in PROBLEMS
            each = seconds_per_eval(name, problem) if is_timed else math.nan
            pipe.send((name, seconds, each, *outcome))
        # A compiled sampler needs a second call for its warm time.
        if time.monotonic() - began > limit and (seed or names[0] not in IN_JAX):
            break


def collect(
    names: list[str], recipe: Recipe, seeds: int, limit: float, patience: float
) -> dict[str, Any]:
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    worker = context.Process(target=measure, args=(names, recipe, seeds, limit, sender))
    worker.start()
    sender.close()
    rows: dict[str, list] = {name: [] for name in names}
    try:
        while receiver.poll(patience):
            name, *figures = receiver.recv()
            rows[name].append(figures)
    except EOFError:
        worker.join()
        if worker.exitcode:
            raise RuntimeError(f"{names} failed on {recipe[0]}.") from None
    finally:
        worker.kill()
    return rows


def summarise(name: str, problem: Problem, rows: list) -> dict[str, float]:
    seconds, each, log_z, errors, evals = np.array(rows, float).T
    misses = log_z - problem.log_z
    rmse = np.sqrt(np.mean(misses**2))
    warm = np.median(seconds[1:] if name in IN_JAX and len(rows) > 1 else seconds)
    error = rmse if len(rows) >= LEAST_SEEDS_FOR_RMSE or np.isnan(errors[0]) else errors.mean()
    return {
        "seeds": len(rows),
        "bias": misses.mean(),
        "RMSE": rmse,
        "reported": errors.mean(),
        "evaluations": np.nanmedian(evals),
        "cold, s": seconds[0],
        "warm, s": warm,
        "in likelihood": np.nanmedian(evals) * each[0] / warm,
        "cost": warm * error**2,
    }


FORMATS = {
    "seeds": "d",
    "bias": "+.3f",
    "RMSE": ".3f",
    "reported": ".3f",
    "evaluations": ",.0f",
    "cold, s": ".1f",
    "warm, s": ".3g",
    "in likelihood": ".0%",
    "cost": ".1e",
}


def groups(names: list[str]) -> Iterator[list[str]]:
    if fast := [name for name in names if name in FAST]:
        yield fast
    yield from ([name] for name in names if name not in FAST)


def plot(costs: dict[str, dict[str, float]], problem_names: list[str]) -> None:
    figure, axes = plt.subplots(figsize=(8, 3.8), layout="constrained")
    for (name, by_problem), marker in zip(costs.items(), "osD^v*"):
        rows = [problem_names.index(problem) for problem in by_problem]
        axes.semilogx(list(by_problem.values()), rows, marker, label=name, ms=8, alpha=0.85)
    axes.set_yticks(range(len(problem_names)), problem_names)
    axes.invert_yaxis()
    axes.set_xlabel("cost = warm seconds x (error of ln Z)², lower is better")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    figure.savefig(output_file("cost.png"), dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two small problems, against BlackJAX")
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=SAMPLERS)
    known = [*PROBLEMS, *harder_problems(Path())]
    parser.add_argument("--problems", nargs="+", choices=known, default=list(PROBLEMS))
    parser.add_argument("--data", type=Path, help="the folder of the harder problems' data")
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--cold-repeats", type=int, default=3)
    parser.add_argument(
        "--limit", type=float, default=90, help="seconds that a run of a slow peer may take"
    )
    options = parser.parse_args()
    if options.quick:
        options.samplers, options.problems, options.seeds = list(FAST), ["eggbox", "loggamma2"], 10
        options.cold_repeats = 1
    print(machine())
    print_header("problem", "sampler", *FORMATS)
    costs: dict[str, dict[str, float]] = {name: {} for name in options.samplers}
    for problem in options.problems:
        recipe = problem, options.data
        for names in groups(options.samplers):
            fast = names[0] in FAST
            limits = (math.inf, 600) if fast else (options.limit / 3, options.limit)
            cold = cold_seconds(names, recipe, options.cold_repeats) if fast else {}
            for name, rows in collect(names, recipe, options.seeds, *limits).items():
                if not rows:
                    print_row([problem, name, 0, *[""] * 4, f"over {limits[1]:.0f}", *[""] * 3])
                    continue
                figures = summarise(name, on_unit_cube(*recipe), rows)
                figures["cold, s"] = cold.get(name, figures["cold, s"])
                cells = (format(figures[key], spec) for key, spec in FORMATS.items())
                print_row([problem, name, *("" if "nan" in cell else cell for cell in cells)])
                costs[name][problem] = figures["cost"]
    plot(costs, options.problems)


if __name__ == "__main__":
    main()
