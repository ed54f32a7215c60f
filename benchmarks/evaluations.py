"""For slow likelihoods: evaluations x RMSE² of `from_numpy`, nautilus and pocoMC, on defaults.

A sampler's own time is the CPU time of the whole run, less what the likelihood took.
"""

import argparse
import dataclasses
import math
import time
from pathlib import Path
from typing import Any

import numpy as np
import peers
from common import PROBLEMS, Log, machine, print_header, print_row
from families import linear_evidence, log_mean_exp, midpoints
from harder_problems import FIRST_PLANET, radial_velocities
from scipy import special, stats

from jaxnest.problems import Problem

RUNNERS = {"jaxnest": peers.from_numpy, "nautilus": peers.nautilus, "pocoMC": peers.pocomc}


def curved(name: str, ndim: int, num_bent: int) -> Problem:
    """A rotated Gaussian, with half of its axes narrow, and some of those bent into parabolas."""
    turn, widths = stats.special_ortho_group.rvs(ndim, random_state=0), np.full(ndim, 0.2)
    widths[: ndim // 2], bends = 1, (np.arange(ndim // 2) < num_bent) / 2

    def log_likelihood(u: Any) -> Any:
        first, second = np.split(30 * (u - 0.5) @ turn, 2, axis=-1)
        straight = np.concatenate([first, second - bends * (first**2 - 1)], axis=-1)
        return -np.sum((straight / widths) ** 2, axis=-1) / 2

    log_z = np.sum(np.log(math.sqrt(2 * math.pi) * widths / 30))
    return Problem(name, ndim, log_likelihood, log_z)


def microlensing() -> Problem:
    """A light curve in 4-D. Fainter stars that pass closer fit nearly as well, along a thin arm."""
    times, flux_scale = np.linspace(-59, 59, 60), 30.0

    def designs(of_impact: Any, of_duration: Any) -> np.ndarray:
        impact, duration = 0.001 * 3000**of_impact, 1000**of_duration
        squared = impact[:, None] ** 2 + (times / duration[:, None]) ** 2
        gain = (squared + 2) / np.sqrt(squared * (squared + 4)) - 1
        return np.stack([gain, np.ones_like(gain)], axis=1)

    y = np.array([3.5, 5]) @ designs(np.array([0.6]), np.array([0.5]))[0]
    y += np.random.default_rng(0).normal(size=len(times))

    def log_likelihood(u: Any) -> Any:
        fit = np.einsum("nk,nkt->nt", flux_scale * special.ndtri(u[:, 2:]), designs(*u.T[:2]))
        return stats.norm.logpdf(y, fit).sum(axis=1)

    grid = midpoints(0, 1, 1000)
    given = [linear_evidence(designs(grid, each), y, flux_scale) for each in grid[:, None]]
    return Problem("lens", 4, log_likelihood, log_mean_exp(np.array(given)))


def problems_with(data: Path | None) -> dict[str, Problem]:
    chosen = [PROBLEMS[name] for name in ("loggamma2", "corrgauss8", "loggamma10")]
    chosen += [curved("bent10", 10, num_bent=2), curved("curved10", 10, num_bent=5)]
    chosen.append(microlensing())
    if data is not None:
        one_planet = radial_velocities(data / "eprv3_rvs_0001.txt", [FIRST_PLANET])
        chosen.append(Problem("planet", 7, one_planet, -441.593))
    return {problem.name: problem for problem in chosen}


def measure(sampler: str, problem: Problem, seed: int) -> dict[str, float]:
    evaluations, in_likelihood = 0, 0.0

    def counted(u: np.ndarray) -> np.ndarray:
        nonlocal evaluations, in_likelihood
        began = time.process_time()
        values = problem.log_likelihood(u)
        evaluations += len(u)
        in_likelihood += time.process_time() - began
        return values

    runner = RUNNERS[sampler](dataclasses.replace(problem, log_likelihood=counted))
    began = time.process_time()
    outcome = runner(seed)
    return {
        "miss": float(outcome.log_z - problem.log_z),
        "error": float(outcome.error),
        "evaluations": evaluations,
        "own seconds": time.process_time() - began - in_likelihood,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--data", type=Path, help="the folder with eprv3_rvs_0001.txt")
    parser.add_argument("--samplers", nargs="+", choices=RUNNERS, default=list(RUNNERS))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--peer-seeds", type=int, default=3)
    parser.add_argument("--log", type=Path, help="keeps each run, so that the script can go on")
    options = parser.parse_args()
    problems, log = problems_with(options.data), Log(options.log)
    print(machine())
    print_header(
        "problem", "sampler", "seeds", "RMSE", "error bar", "evaluations", "own seconds", "cost"
    )
    for name in options.problems or problems:
        for sampler in options.samplers:
            seeds = options.seeds if sampler == "jaxnest" else options.peer_seeds
            runs = [
                log.recall(f"{name} {sampler} {seed}", measure, sampler, problems[name], seed)
                for seed in range(seeds)
            ]
            misses, errors, evaluations, seconds = np.array([[*run.values()] for run in runs]).T
            rmse, count = np.sqrt(np.mean(misses**2)), evaluations.mean()
            figures = f"{rmse:.4f}", f"{errors.mean():.4f}", f"{count:,.0f}"
            costs = f"{np.median(seconds):.3g}", f"{count * rmse**2:.3g}"
            print_row([name, sampler, seeds, *figures, *costs])


if __name__ == "__main__":
    main()
