"""Problems as users pose them, in up to 16 dimensions. docs/benchmarks.md says where to get the
files that some of them read.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import families
import jax
import jax.numpy as jnp
import numpy as np
from common import PROBLEMS
from jax.scipy.stats import norm
from scipy import special, stats

import jaxnest as jn
from jaxnest.priors import Dirichlet, Gamma, LogUniform, Normal, Uniform, UnitCube
from jaxnest.problems import Problem

Case = tuple[jn.Model, float]
Periods = tuple[float, float]
FIRST_PLANET, SECOND_PLANET, ANY_PERIOD = (39.8107, 44.6684), (11.4815, 12.8825), (1.25, 1e4)


def bananas(ndim: int) -> Case:
    """Jia and Seljak's (2020) rotated Rosenbrock ridges."""
    turn = stats.special_ortho_group.rvs(ndim, random_state=1)

    def log_likelihood(x: Any) -> Any:
        first, second = jnp.split(turn @ x, 2)
        return -jnp.sum(100 * (second - first**2) ** 2 + (1 - first) ** 2)

    prior = Uniform(np.full(ndim, -15), 15)
    return jn.Model(log_likelihood, prior), ndim * (math.log(math.pi / 10) / 2 - math.log(30))


def funnel(ndim: int) -> Case:
    """Neal's funnel, in Jia and Seljak's box."""
    first = families.midpoints(-4, 4, 4000)
    inside = special.erf(30 / np.exp(first / 2) / 2**0.5) / 60
    log_z = families.log_mean_exp(stats.norm.logpdf(first) + (ndim - 1) * np.log(inside))
    prior = Uniform(-4.0, 4.0), families.box(ndim - 1, 30.0)
    model = jn.Model(
        lambda p: norm.logpdf(p[0]) + norm.logpdf(p[1], 0, jnp.exp(p[0] / 2)).sum(), prior
    )
    return model, log_z


def neck(ndim: int) -> Case:
    """Hidden values under unknown noise, in a neck that bends while it narrows 10,000 times."""
    y = stats.norm.ppf(families.midpoints(0, 1, ndim - 1))

    def log_likelihood(p: Any) -> Any:
        return norm.logpdf(y, p[1] + 0.3 * jnp.sin(jnp.log(p[0])), p[0]).sum()

    noise = np.exp(families.midpoints(math.log(1e-4), 0, 4000))[:, None]
    given = stats.norm.logpdf(y, 0.3 * np.sin(np.log(noise)), np.hypot(1, noise)).sum(axis=1)
    prior = LogUniform(1e-4, 1.0), Normal(np.zeros(ndim - 1))
    return jn.Model(log_likelihood, prior), families.log_mean_exp(given)


def sheet(ndim: int) -> Case:
    """Data fix the product of a slope and each hidden value, under unknown noise."""
    y = stats.norm.ppf(families.midpoints(0, 1, ndim - 2))
    noise = np.exp(families.midpoints(math.log(1e-4), 0, 1000))[:, None, None]
    spread = np.hypot(families.midpoints(0.5, 2, 1000)[:, None], noise)
    log_z = families.log_mean_exp(stats.norm.logpdf(y, 0, spread).sum(axis=-1).ravel())
    prior = LogUniform(1e-4, 1.0), Uniform(0.5, 2.0), Normal(np.zeros(ndim - 2))
    return jn.Model(lambda p: norm.logpdf(y, p[1] * p[2], p[0]).sum(), prior), log_z


def _scaled(ndim: int, prior: Any, gains: np.ndarray) -> Case:
    """`gains` are evenly spaced quantiles of their prior."""
    y = np.linspace(0.5, 1.5, ndim - 1)
    given = stats.norm.logpdf(y, 0, np.hypot(gains[:, None], 0.01)).sum(axis=1)
    model = jn.Model(lambda p: norm.logpdf(y, p[0] * p[1], 0.01).sum(), (prior, Normal(0 * y)))
    return model, families.log_mean_exp(given)


def gain(ndim: int) -> Case:
    """Data fix the products of one gain and each hidden value, to 1%: a thin, bent ridge."""
    return _scaled(ndim, Uniform(0.3, 3.0), families.midpoints(0.3, 3, 4000))


def branches(ndim: int) -> Case:
    """The same with a gain of either sign, which makes two ridges."""
    return _scaled(ndim, Normal(0.0, 1.0), stats.norm.ppf(families.midpoints(0, 1, 200_000)))


def line(ndim: int) -> Case:
    """A broad spectral line of unknown width, which a polynomial baseline can nearly mimic."""
    x, noise = np.linspace(-1, 1, 30), 0.002

    def design(width: Any, xp: Any) -> Any:
        profile, baseline = xp.exp(-((x / width) ** 2) / 2), x ** np.arange(ndim - 2)[:, None]
        return xp.vstack([profile, baseline]) / noise

    y = design(1.1, np).sum(axis=0) + np.random.default_rng(0).normal(size=len(x))
    designs = np.array([design(width, np) for width in families.midpoints(0.3, 3, 4000)])
    prior = Uniform(0.3, 3.0), Normal(np.zeros(ndim - 1), 4.0)
    model = jn.Model(lambda p: norm.logpdf(y, p[1] @ design(p[0], jnp)).sum(), prior)
    return model, families.log_mean_exp(families.linear_evidence(designs, y, 4.0))


def far_tail(sigmas: float) -> Case:
    """Two measurements that lie far out in their normal prior."""
    log_z = 2 * stats.norm(0, (1 + 0.05**2) ** 0.5).logpdf(sigmas)
    return jn.Model(lambda x: jnp.sum(norm.logpdf(sigmas, x, 0.05)), Normal(np.zeros(2))), log_z


def weak_tone() -> Case:
    """A sinusoid as strong as the noise of its 60 samples, among a thousand frequencies."""
    rng = np.random.default_rng(1)
    t = rng.uniform(-500, 500, 60)
    y = np.cos(2 * np.pi * 0.41 * t) + rng.normal(size=len(t))

    def waves(frequency: Any, xp: Any) -> Any:
        phase = 2 * np.pi * frequency[..., None] * t
        return xp.stack([xp.sin(phase), xp.cos(phase)], axis=-2)

    grid = families.midpoints(0, 1, 100_000).reshape(10, -1)
    given = np.array([families.linear_evidence(waves(part, np), y, 3.0) for part in grid])
    prior = Uniform(0.0, 1.0), Normal(np.zeros(2), 3.0)
    model = jn.Model(lambda p: norm.logpdf(y - p[1] @ waves(p[0], jnp)).sum(), prior)
    return model, families.log_mean_exp(given)


def galaxies(data: Path) -> Case:
    """Three normal components, with the reference of the CNPBayes package."""
    speeds = np.loadtxt(data / "galaxies.txt") / 1000

    def log_likelihood(p: Any) -> Any:
        weights, means, precisions = (part[:, None] for part in p)
        terms = jnp.log(weights) + norm.logpdf(speeds, means, precisions**-0.5)
        return jnp.sum(jax.nn.logsumexp(terms, axis=0))

    prior = Dirichlet(np.ones(3)), Normal(np.full(3, 20.0), 10.0), Gamma(np.full(3, 3.0), 20.0)
    return jn.Model(log_likelihood, prior), -226.791


def radial_velocities(file: Path, periods: list[Periods]) -> Callable[[Any], Any]:
    """The model of the EPRV3 Evidence Challenge on the unit cube, for NumPy or JAX points."""
    times, velocities, errors = np.loadtxt(file, unpack=True)
    lags = np.subtract.outer(times, times)
    stellar = 3 * np.exp(-2 * np.sin(np.pi * lags / 20) ** 2 - (lags / 50) ** 2 / 2)
    spectrum, vectors = np.linalg.eigh(stellar + np.diag(errors**2))

    def orbit(u: Any, shortest: float, longest: float, xp: Any) -> Any:
        of_period, of_amplitude, of_shape, of_periastron, of_phase = (
            u[..., i, None] for i in range(5)
        )
        e = xp.sqrt(-0.08 * xp.log1p(of_shape * math.expm1(-12.5)))
        mean = 2 * np.pi * (times / shortest * (shortest / longest) ** of_period + of_phase)
        eccentric = mean + 0.85 * e * xp.sign(xp.sin(mean))
        for _ in range(6):
            eccentric += (mean - eccentric + e * xp.sin(eccentric)) / (1 - e * xp.cos(eccentric))
        root, omega, cosine = xp.sqrt(1 - e**2), 2 * np.pi * of_periastron, xp.cos(eccentric)
        shape = root * cosine * xp.cos(omega) - xp.sin(eccentric) * xp.sin(omega)
        return (1000**of_amplitude - 1) * root * shape / (1 - e * cosine)

    def log_likelihood(u: Any) -> Any:
        xp = u.__array_namespace__()
        orbits = (orbit(u[..., 2 + 5 * i :], *limits, xp) for i, limits in enumerate(periods))
        misses = (velocities - sum(orbits) - 1000 * (2 * u[..., :1] - 1)) @ vectors
        variances = spectrum + (100 ** u[..., 1:2] - 1) ** 2
        return -xp.sum(misses**2 / variances + xp.log(2 * np.pi * variances), axis=-1) / 2

    return log_likelihood


def planets(data: Path, number: int, periods: list[Periods], log10_z: float) -> Case:
    """With the reference of the challenge's PUC team."""
    is_angle = np.array([False] * 2 + ([False] * 3 + [True] * 2) * len(periods))
    log_likelihood = radial_velocities(data / f"eprv3_rvs_{number:04}.txt", periods)
    return jn.Model(log_likelihood, UnitCube(len(is_angle), is_angle)), log10_z * math.log(10)


def harder_problems(data: Path | None) -> dict[str, Callable[[], Case]]:
    """Without a folder of data, only those that need none."""
    made_up = {
        "weak_tone": weak_tone,
        "bananas10": partial(bananas, 10),
        "far_tail": partial(far_tail, 12.0),
        "funnel16": partial(funnel, 16),
    }
    if data is None:
        return made_up
    return made_up | {
        "galaxies": partial(galaxies, data),
        "planet_any_period": partial(planets, data, 1, [ANY_PERIOD], -193.679),
        "weak_planet": partial(planets, data, 4, [ANY_PERIOD], -160.532),
        "two_planets": partial(planets, data, 1, [FIRST_PLANET, SECOND_PLANET], -169.714),
    }


@cache
def find_case(name: str, data: Path | None) -> Case:
    """One of these, or of the plain benchmark problems."""
    if name in PROBLEMS:
        return PROBLEMS[name].model, PROBLEMS[name].log_z
    if name not in (cases := harder_problems(data)):
        raise SystemExit(f"{name} is not among {[*PROBLEMS, *cases]}. Does it need --data?")
    return cases[name]()


@cache
def on_unit_cube(name: str, data: Path | None) -> Problem:
    """As the peers take it. Those in NumPy get the compiled likelihood too."""
    if name in PROBLEMS:
        return PROBLEMS[name]
    model, log_z = find_case(name, data)

    def at_point(u: Any) -> Any:
        return model.log_likelihood(model.transform(u), *model.args)

    at_points = jnp.vectorize(at_point, signature="(n)->()")
    compiled = jax.jit(at_points)

    def log_likelihood(u: Any) -> Any:
        if not isinstance(u, np.ndarray):
            return at_points(u)
        # A power of two, since each size of batch compiles anew.
        rows = u.reshape(-1, model.ndim)
        padded = np.resize(rows, (1 << (len(rows) - 1).bit_length(), model.ndim))
        return np.array(compiled(padded))[: len(rows)].reshape(u.shape[:-1])[()]

    return Problem(name, model.ndim, log_likelihood, log_z)
