"""Are the error bars true on random problems? One default run on each.

A run is right within 4 error bars. It is flagged if it did not converge or failed a check.
"""

import argparse
import json
import time
import warnings
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import jax
import numpy as np
from common import machine, print_header, print_row
from families import ALL

import jaxnest as jn

FAMILIES = {family.__name__: family for family in ALL}
# Few sizes, since each compiles anew. The small ones come up more often, as they do in use.
DIMENSIONS = 2, 3, 4, 6, 3, 4, 10, 16


def kind_of(number: int) -> tuple[int, str]:
    """Each number stands for one problem and one key."""
    turn, which = divmod(number, len(FAMILIES))
    return DIMENSIONS[turn % len(DIMENSIONS)], list(FAMILIES)[which]


def solve(number: int, run: Any) -> dict[str, Any]:
    ndim, name = kind_of(number)
    model, log_z = FAMILIES[name](np.random.default_rng(number), ndim)
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=jn.RunWarning):
        result = run(jax.random.key(number), model)
    return {
        "number": number,
        "family": name,
        "ndim": model.ndim,
        "miss": float(result.log_z - log_z),
        "error": float(result.log_z_err),
        "flagged": not bool(result.converged & result.checks.passed),
        "evaluations": int(result.num_evals),
        "live points": int(result.num_live),
        "seconds": time.perf_counter() - began,
    }


def report(runs: list[dict[str, Any]]) -> None:
    print_header(
        "family", "runs", "quietly wrong", "wrong and flagged", "right and flagged", "mean z",
        "sd of z", "median error bar", "median evaluations",
    )  # fmt: skip
    groups = {name: [name] for name in FAMILIES} | {"all": list(FAMILIES)}
    for label, names in groups.items():
        if not (chosen := [run for run in runs if run["family"] in names]):
            continue
        miss, error, flagged, evaluations = (
            np.array([run[name] for run in chosen])
            for name in ("miss", "error", "flagged", "evaluations")
        )
        z = miss / error
        right = np.abs(z) <= 4
        counts = np.sum([~right & ~flagged, ~right & flagged, right & flagged], axis=1)
        figures = f"{z.mean():+.2f}", f"{z.std():.2f}", f"{np.median(error):.3f}"
        print_row([label, len(chosen), *counts, *figures, f"{np.median(evaluations):,.0f}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)}")
    parser.add_argument("--jit", action="store_true", help="with fixed effort, under jax.jit")
    parser.add_argument(
        "--num-live", type=int, help="400 gives the runs of --jit, but compiles less"
    )
    parser.add_argument("--frugal", action="store_true", help="as from_numpy runs by default")
    parser.add_argument("--float32", action="store_true", help="JAX's default precision")
    parser.add_argument("--dimensions", type=int, nargs="+", default=DIMENSIONS)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--log", type=Path, help="keeps each run, so that the script can go on")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    print(machine())
    has_log = options.log is not None and options.log.exists()
    runs = [json.loads(line) for line in options.log.read_text().splitlines()] if has_log else []
    numbers = set(range(options.first, options.first + options.count))
    numbers -= {run["number"] for run in runs}
    numbers = {n for n in numbers if kind_of(n)[1] in (options.families or FAMILIES)}
    run = partial(jn.run, num_live=options.num_live, frugal=options.frugal)
    numbers = {n for n in numbers if kind_of(n)[0] in options.dimensions}
    run = jax.jit(run) if options.jit else run
    for _, of_one_size in groupby(sorted(numbers, key=kind_of), key=lambda n: kind_of(n)[0]):
        for number in of_one_size:
            runs.append(solve(number, run))
            if options.log is not None:
                with options.log.open("a") as log:
                    print(json.dumps(runs[-1]), file=log)
        jax.clear_caches()
    report(runs)


if __name__ == "__main__":
    main()
