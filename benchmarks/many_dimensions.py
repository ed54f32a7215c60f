"""Smooth problems in many dimensions, beside samplers that also use the gradient.

Cost is warm seconds x RMSE². Every sampler works where the prior is a standard normal.
"""

import argparse
import resource
from collections.abc import Callable
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from common import Log, machine, print_header, print_row, timed
from families import rotation
from gradient_peers import PEERS
from harder_problems import Case, bananas, branches, gain, line, neck, sheet
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from scipy import special, stats

import jaxnest as jn
from jaxnest.priors import HalfNormal, Normal, Uniform


def cauchy(ndim: int) -> Case:
    """Like `bananas` and `ring`, this is Jia and Seljak's (2020)."""

    def log_likelihood(x: Any) -> Any:
        return jnp.sum(jnp.log(sum(1 / (1 + (x - c) ** 2) for c in (-5, 5)) / (2 * np.pi)))

    inside = np.diff(stats.cauchy(5).cdf([-100, 100]))[0]
    return jn.Model(log_likelihood, Uniform(np.full(ndim, -100), 100)), ndim * np.log(inside / 200)


def ring(ndim: int) -> Case:
    """Its evidence is the trace of a power of the transfer matrix."""
    grid = np.linspace(-5, 5, 800, endpoint=False) + 5 / 800
    transfer = np.exp(-((np.add.outer(grid**2, grid**2) - 2) ** 2)) / len(grid)
    log_z = special.logsumexp(ndim * np.log(abs(np.linalg.eigvalsh(transfer)) + 1e-300))
    prior = Uniform(np.full(ndim, -5), 5)
    return jn.Model(lambda x: -jnp.sum((x**2 + jnp.roll(x, -1) ** 2 - 2) ** 2), prior), log_z


def groups(ndim: int) -> Case:
    """A hierarchy of effects with an unknown spread."""
    y = np.random.default_rng(0).normal(0, 2, ndim - 1)
    spreads = np.arange(0.001, 8, 0.002)
    given = stats.norm.logpdf(y, 0, np.hypot(1, spreads[:, None])).sum(axis=1)
    log_z = special.logsumexp(given + stats.halfnorm.logpdf(spreads, scale=3), b=0.002)
    prior = HalfNormal(3.0), Normal(np.zeros(ndim - 1))
    return jn.Model(lambda p: norm.logpdf(y, p[0] * p[1]).sum(), prior), log_z


def field(ndim: int) -> Case:
    """A latent field, whose noisy neighbours are seen summed: about 0.25 nats a dimension."""
    covariance = np.eye(ndim) * 6 + np.roll(np.eye(ndim), 1, 0) + np.roll(np.eye(ndim), -1, 0)
    marginal = stats.multivariate_normal(cov=covariance, seed=0)
    y = marginal.rvs()
    model = jn.Model(lambda x: norm.logpdf(y, x + jnp.roll(x, 1), 2).sum(), Normal(np.zeros(ndim)))
    return model, marginal.logpdf(y)


def modes(ndim: int) -> Case:
    """Three rotated Student's t, whose volumes differ by 100. The rounds often lose one."""
    rng, df = np.random.default_rng(0), 20
    widths = 0.01 * np.outer(np.array([1, 0.1, 0.01]) ** (1 / ndim), np.geomspace(0.7, 1.4, ndim))
    whitening = np.stack([rotation(rng, ndim) / each for each in widths])
    centres = rng.uniform(0.3, 0.7, (3, ndim))
    log_heights = np.log([0.5, 0.3, 0.2] / widths.prod(axis=1))
    log_heights += stats.multivariate_t(np.zeros(ndim), df=df).logpdf(np.zeros(ndim))

    def log_likelihood(u: Any) -> Any:
        squares = jnp.sum(jnp.einsum("ki,kij->kj", u - centres, whitening) ** 2, axis=1)
        return logsumexp(log_heights - (df + ndim) / 2 * jnp.log1p(squares / df))

    return jn.Model(log_likelihood, Uniform(np.zeros(ndim), 1)), 0.0


def bent_modes(ndim: int) -> Case:
    """Two rotated Gaussians, with three and five axes bent."""
    rng, width = np.random.default_rng(0), 0.004
    turns = np.stack([rotation(rng, ndim) for _ in range(2)])
    centres, is_bent = rng.uniform(0.3, 0.7, (2, ndim)), np.arange(ndim // 2) < np.c_[[3, 5]]

    def log_likelihood(u: Any) -> Any:
        first, second = jnp.split(jnp.einsum("kij,kj->ki", turns, u - centres) / width, 2, axis=1)
        each = norm.logpdf(first) + norm.logpdf(second - is_bent * (first**2 - 1))
        return logsumexp(each.sum(axis=1), b=0.5) - ndim * np.log(width)

    return jn.Model(log_likelihood, Uniform(np.zeros(ndim), 1)), 0.0


def sines(ndim: int) -> Case:
    """Each parameter is measured roughly and its sine to 0.05, which leaves it several values."""
    rng, grid = np.random.default_rng(0), np.linspace(-6, 6, 60_001)[:, None]
    true = rng.normal(size=ndim)
    rough, y = rng.normal(true, 0.35), rng.normal(np.sin(2.5 * true), 0.05)

    def terms(x: Any) -> Any:
        return norm.logpdf(rough, x, 0.35) + norm.logpdf(y, jnp.sin(2.5 * x), 0.05)

    each = special.logsumexp(terms(grid) + stats.norm.logpdf(grid), axis=0, b=grid[1] - grid[0])
    return jn.Model(lambda x: terms(x).sum(), Normal(np.zeros(ndim))), each.sum()


FAMILIES: dict[str, Callable[[int], Case]] = {
    family.__name__: family
    for kind in (
        (bananas, cauchy, ring, groups, field),
        (modes, bent_modes, sines),
        (gain, line, branches, neck, sheet),
    )
    for family in kind
}


def by_jaxnest(model: jn.Model, seed: int) -> tuple[Any, ...]:
    result = jn.run(seed, model)
    is_flagged = not (result.converged and result.checks.passed)
    return result.log_z, result.num_evals, result.log_z_err, is_flagged


def measure(run: Callable[[int], tuple[Any, ...]], seed: int) -> dict[str, float]:
    """The peers give neither an error bar nor a verdict."""
    seconds, outcome = timed(run, seed)
    figures = zip_longest(("ln Z", "evaluations", "error", "flagged"), outcome, fillvalue=np.nan)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return {name: float(x) for name, x in figures} | {"seconds": seconds, "peak": peak}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    usual = ["bananas:32", "cauchy:48", "ring:64", "groups:200"]
    parser.add_argument("problems", nargs="*", default=usual, help="as family:ndim")
    parser.add_argument("--samplers", nargs="+", default=["jaxnest", *PEERS])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--log", type=Path, help="keeps each run, so that the script can go on")
    options = parser.parse_args()
    log = Log(options.log)
    print(machine())
    print_header(
        "problem", "sampler", "RMSE", "error bar", "flagged", "quietly wrong", "seconds", "cost",
        "evaluations", "peak GB so far",
    )  # fmt: skip
    for problem in options.problems:
        family, ndim = problem.split(":")
        model, log_z = FAMILIES[family](int(ndim))
        for name in options.samplers:
            run = partial(by_jaxnest, model) if name == "jaxnest" else PEERS[name](model)
            runs = [
                log.recall(f"{problem} {name} {seed}", measure, run, seed)
                for seed in range(options.seeds)
            ]
            estimates, counts, errors, flags, seconds, peaks = np.array(
                [[*each.values()] for each in runs]
            ).T
            rmse = np.sqrt(np.mean((estimates - log_z) ** 2))
            warm = np.median(seconds[len(seconds) > 1 :])
            quiet = np.sum((abs(estimates - log_z) > 4 * errors) & (flags == 0))
            verdicts = errors.mean(), flags.sum(), quiet
            figures = rmse, *verdicts, warm, warm * rmse**2, np.median(counts)
            print_row([problem, name, *(f"{figure:.3g}" for figure in (*figures, peaks.max()))])


if __name__ == "__main__":
    main()
