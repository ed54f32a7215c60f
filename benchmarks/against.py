"""Warm runs beside those of another checkout of jaxnest, in two processes that take turns."""

import argparse
import multiprocessing
import sys
from pathlib import Path
from typing import Any

import numpy as np

WARM_UP_RUNS = 2


def serve(checkout: Path, float32: bool, pipe: Any) -> None:
    sys.path.insert(0, str(checkout))
    import jax
    import peers
    from common import PROBLEMS, machine, timed

    jax.config.update("jax_enable_x64", not float32)
    pipe.send((machine(), list(PROBLEMS)))
    while request := pipe.recv():
        problem = PROBLEMS[request[0]]
        seconds, outcome = timed(peers.jaxnest(problem), request[1])
        pipe.send((seconds, outcome.log_z - problem.log_z, outcome.num_evals))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    context, pipes = multiprocessing.get_context("spawn"), []
    for checkout in (Path(__file__).parent.parent, options.checkout):
        ours, theirs = context.Pipe()
        context.Process(target=serve, args=(checkout, options.float32, theirs), daemon=True).start()
        pipes.append(ours)
    (machine, names), _ = (pipe.recv() for pipe in pipes)
    print(machine, "\n\n| problem | ms | other | ratio | RMSE | other | evaluations | other |")
    print("|---" * 8 + "|")
    for name in options.problems or names:
        figures = []
        for seed in range(WARM_UP_RUNS + options.seeds):
            for pipe in pipes:
                pipe.send((name, seed))
                figures.append(pipe.recv())
        seconds, misses, evals = np.reshape(figures, (-1, 2, 3))[WARM_UP_RUNS:].T
        cells = [f"{1e3 * time:.1f}" for time in np.median(seconds, axis=1)]
        cells += [f"{np.median(seconds[0] / seconds[1]):.2f}"]
        cells += [f"{rmse:.4f}" for rmse in np.sqrt(np.mean(misses**2, axis=1))]
        cells += [f"{count:,.0f}" for count in np.median(evals, axis=1)]
        print("|", " | ".join([name, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
