"""Warm runs beside those of another checkout of jaxnest, in two processes that take turns."""

import argparse
import multiprocessing
import sys
from pathlib import Path
from typing import Any

import numpy as np

# With fewer seeds than this, the error bar is a better guess of the error than the RMSE.
LEAST_SEEDS_FOR_RMSE = 10


def serve(checkout: Path, float32: bool, data: Path | None, pipe: Any) -> None:
    sys.path.insert(0, str(checkout))
    import jax
    import peers
    from common import PROBLEMS, machine, timed
    from harder_problems import find_case

    jax.config.update("jax_enable_x64", not float32)
    pipe.send((machine(), list(PROBLEMS)))
    while request := pipe.recv():
        model, log_z = find_case(request[0], data)
        seconds, outcome = timed(peers.runner_of(model), request[1])
        pipe.send((seconds, outcome.log_z - log_z, outcome.error, outcome.num_evals))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--problems", nargs="+", help="also those of harder_problems.py")
    parser.add_argument("--data", type=Path, help="the folder of their data")
    parser.add_argument("--warm-up", type=int, default=2, help="runs that do not count")
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    context, pipes = multiprocessing.get_context("spawn"), []
    for checkout in (Path(__file__).parent.parent, options.checkout):
        ours, theirs = context.Pipe()
        job = checkout, options.float32, options.data, theirs
        context.Process(target=serve, args=job, daemon=True).start()
        pipes.append(ours)
    (machine, names), _ = (pipe.recv() for pipe in pipes)
    columns = [f"{name} | other" for name in ("seconds", "RMSE", "error bar", "evaluations")]
    print(machine, "\n\n| problem |", " | ".join(columns), "| cost over the other's |")
    print("|---" * 10 + "|")
    for name in options.problems or names:
        figures = []
        for seed in range(options.warm_up + options.seeds):
            for pipe in pipes:
                pipe.send((name, seed))
                figures.append(pipe.recv())
        seconds, misses, errors, evals = np.reshape(figures, (-1, 2, 4))[options.warm_up :].T
        seconds, rmse = np.median(seconds, axis=1), np.sqrt(np.mean(misses**2, axis=1))
        cells = [f"{time:.3g}" for time in seconds]
        cells += [f"{error:.4f}" for error in (*rmse, *errors.mean(axis=1))]
        cells += [f"{count:,.0f}" for count in np.median(evals, axis=1)]
        squares = rmse**2 if options.seeds >= LEAST_SEEDS_FOR_RMSE else np.mean(errors**2, axis=1)
        cells += [f"{np.divide(*seconds * squares):.2g}"]
        print("|", " | ".join([name, *cells]), "|", flush=True)
    for pipe in pipes:
        pipe.send(None)


if __name__ == "__main__":
    main()
