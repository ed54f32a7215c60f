"""How long a user waits in a fresh process: for the first run, and for one after an edit."""

import argparse
import dataclasses
import multiprocessing
import tempfile

import jax
import numpy as np
import peers
from common import PROBLEMS, machine, print_header, print_row, timed


def waits(name: str, problem_name: str, x64: bool, cache: str | None) -> tuple[float, float]:
    jax.config.update("jax_enable_x64", x64)
    jax.config.update("jax_compilation_cache_dir", cache)
    problem, make_runner = PROBLEMS[problem_name], getattr(peers, name)
    edited = dataclasses.replace(problem, log_likelihood=lambda u: 1.01 * problem.log_likelihood(u))
    runners = [make_runner(problem), make_runner(edited)]
    jax.jit(lambda key: jax.random.uniform(key))(jax.random.key(0))  # starts the backend
    first, after_edit = (timed(runner, 0)[0] for runner in runners)
    return first, after_edit


def measure(problem: str, x64: bool, repeats: int) -> list[str]:
    """Medians over processes that take turns."""
    rows = []
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for _ in range(repeats):
            with tempfile.TemporaryDirectory() as cache:
                jobs = [("jaxnest", None), ("blackjax", None), *[("jaxnest", cache)] * 2]
                rows.append([pool.apply(waits, (n, problem, x64, folder)) for n, folder in jobs])
    ours, theirs, filling, cached = np.median(rows, axis=0)
    pairs = (ours[0], theirs[0]), (ours[1], theirs[1]), (cached[0], filling[0])
    return [f"{a:.2f} / {b:.2f} = {a / b:.2f}" for a, b in pairs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--bits", nargs="+", type=int, choices=(32, 64), default=[32, 64])
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print(machine().rpartition(",")[0])
    print_header(
        "problem", "floats", "first / BlackJAX", "edited / BlackJAX", "cached / first process"
    )
    for problem in options.problems:
        for bits in options.bits:
            print_row([problem, bits, *measure(problem, bits == 64, options.repeats)])


if __name__ == "__main__":
    main()
