"""Random problems of known ln Z, in 2 to 16 dimensions.

Each family draws a model and its ln Z from a NumPy generator. The data are arguments, so the
problems of one family and dimension share their compiled code.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

import jaxnest as jn
from jaxnest.priors import Gamma, LogNormal, LogUniform, Normal, Uniform

Drawn = tuple[jn.Model, float]
Random = np.random.Generator


def log_uniform(rng: Random, low: float, high: float, size: Any = None) -> Any:
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def rotation(rng: Random, ndim: int) -> np.ndarray:
    return stats.special_ortho_group.rvs(ndim, random_state=rng)


def box(ndim: int, half_width: Any) -> Uniform:
    return Uniform(-half_width * np.ones(ndim), half_width * np.ones(ndim))


def midpoints(low: float, high: float, count: int) -> np.ndarray:
    return low + (high - low) * (np.arange(count) + 0.5) / count


def log_mean_exp(values: np.ndarray) -> float:
    return float(special.logsumexp(values) - math.log(np.size(values)))


def linear_evidence(designs: np.ndarray, y: np.ndarray, scale: float) -> np.ndarray:
    """Of y = coefficients @ design + unit noise, for normal coefficients, and for each design."""
    precision = designs @ designs.mT + np.eye(designs.shape[1]) / scale**2
    overlaps = designs @ y
    fit = np.sum(overlaps * np.linalg.solve(precision, overlaps[..., None])[..., 0], axis=-1)
    return (fit - np.linalg.slogdet(precision * scale**2)[1]) / 2 + stats.norm.logpdf(y).sum()


def _period_search(p: Any, t: Any, y: Any, nuisance: Any) -> Any:
    phase, c = 2 * np.pi * p["frequency"] * t, p["coefficients"]
    return norm.logpdf(y, c[0] * jnp.sin(phase) + c[1] * jnp.cos(phase) + c[2:] @ nuisance).sum()


def period_search(rng: Random, ndim: int) -> Drawn:
    """A sinusoid, from absent to plain, among 100 to 1,000 frequencies, beside linear terms."""
    span, count, extra = log_uniform(rng, 100, 1000), 48, max(ndim - 3, 0)
    t, nuisance = rng.uniform(-0.5, 0.5, count) * span, rng.normal(size=(extra, count)) / 3
    y = rng.uniform(0, 1.8) * np.sin(2 * np.pi * (rng.random() * t + rng.random()))
    y += rng.normal(size=extra) @ nuisance + rng.normal(size=count)

    def at(frequencies: np.ndarray) -> np.ndarray:
        phase = 2 * np.pi * frequencies[:, None, None] * t
        fixed = np.broadcast_to(nuisance, (len(frequencies), extra, count))
        return linear_evidence(np.concatenate([np.sin(phase), np.cos(phase), fixed], 1), y, 2.0)

    grid = midpoints(0, 1, int(30 * span))
    prior = {"frequency": Uniform(0.0, 1.0), "coefficients": Normal(np.zeros(extra + 2), 2.0)}
    values = np.concatenate([at(part) for part in np.array_split(grid, 10)])
    return jn.Model(_period_search, prior, (t, y, nuisance)), log_mean_exp(values)


def _mixture(x: Any, log_heights: Any, means: Any, whitening: Any) -> Any:
    white = jnp.sum(whitening * (x - means)[:, None], axis=2)
    return jax.nn.logsumexp(log_heights - 0.5 * jnp.sum(white**2, axis=1))


def mixture(rng: Random, ndim: int) -> Drawn:
    """Two to six rotated modes. Their axes differ by up to 10 in width, their volumes by 100."""
    most = 6
    shapes = rng.uniform(-1, 1, (most, ndim)) * math.log(10) / 2
    shapes -= shapes.mean(axis=1, keepdims=True)
    widths = 0.008 * np.exp(shapes) * log_uniform(rng, 0.01, 1, (most, 1)) ** (1 / ndim)
    weights = rng.dirichlet(np.ones(most)) * (np.arange(most) < rng.integers(2, most + 1))
    with np.errstate(divide="ignore"):
        log_heights = np.log(weights) - np.log(widths * math.sqrt(2 * math.pi)).sum(axis=1)
    whitening = np.stack([rotation(rng, ndim) / width[:, None] for width in widths])
    args = np.maximum(log_heights, -1e30), rng.uniform(-0.35, 0.35, (most, ndim)), whitening
    return jn.Model(_mixture, box(ndim, 0.5), args), math.log(weights.sum())


def _warped(x: Any, turn: Any, bends: Any, widths: Any) -> Any:
    first, second = jnp.split(turn @ x, [len(x) - len(x) // 2])
    straight = jnp.concatenate([first, second - bends * (first[: len(second)] ** 2 - 1)])
    return norm.logpdf(straight, 0, widths).sum()


def warped(rng: Random, ndim: int) -> Drawn:
    """A Gaussian with half of its axes bent into parabolas, and then rotated."""
    pairs = ndim // 2
    widths = np.concatenate([np.ones(ndim - pairs), log_uniform(rng, 0.05, 0.5, pairs)])
    args = rotation(rng, ndim), rng.uniform(-0.6, 0.6, pairs), widths
    return jn.Model(_warped, box(ndim, 20.0), args), -ndim * math.log(40)


def _heavy_tails(x: Any, centre: Any, whitening: Any, df: Any) -> Any:
    return -(df + len(x)) / 2 * jnp.log1p(jnp.sum((whitening @ (x - centre)) ** 2) / df)


def heavy_tails(rng: Random, ndim: int) -> Drawn:
    """A rotated Student's t of 1 to 5 degrees of freedom, under a normal prior."""
    df, widths = rng.uniform(1, 5), log_uniform(rng, 0.01, 0.3, ndim)
    turn, centre = rotation(rng, ndim), rng.normal(size=ndim)
    # It is a Gaussian whose precision is scaled by a gamma variable.
    scale = np.exp(midpoints(-40, 6, 4600))
    log_weights = stats.gamma.logpdf(scale, df / 2, scale=2 / df) + np.log(0.01 * scale)
    given = stats.norm.logpdf(turn @ centre, 0, np.sqrt(1 + widths**2 / scale[:, None])).sum(1)
    height = stats.multivariate_t(shape=np.diag(widths**2), df=df).logpdf(np.zeros(ndim))
    model = jn.Model(_heavy_tails, Normal(np.zeros(ndim)), (centre, turn / widths[:, None], df))
    return model, float(special.logsumexp(log_weights + given) - height)


def _hierarchy(p: Any, y: Any, noise: Any) -> Any:
    return jnp.sum(norm.logpdf(p["effects"], 0, p["spread"]) + norm.logpdf(y, p["effects"], noise))


def hierarchy(rng: Random, ndim: int) -> Drawn:
    """Groups with an unknown spread, in the centred form that makes a funnel."""
    noise = rng.uniform(0.3, 2, ndim - 1)
    y = rng.normal(size=ndim - 1) * np.hypot(noise, rng.lognormal(-0.5, 0.8))
    spread = np.exp(stats.norm.ppf(midpoints(0, 1, 20_000)) * 0.8 - 0.5)
    given = stats.norm.logpdf(y, 0, np.hypot(noise, spread[:, None])).sum(axis=1)
    reach = np.abs(y).max() + 12
    prior = {"spread": LogNormal(-0.5, 0.8), "effects": box(ndim - 1, reach)}
    log_z = log_mean_exp(given) - (ndim - 1) * math.log(2 * reach)
    return jn.Model(_hierarchy, prior, (y, noise)), log_z


def _source(p: Any, x: Any, y: Any, width: Any, background: Any) -> Any:
    profile = jnp.exp(-0.5 * ((x - p["position"]) / width) ** 2)
    return norm.logpdf(y, p["linear"][0] * profile + p["linear"][1:] @ background).sum()


def source(rng: Random, ndim: int) -> Drawn:
    """A faint line of unknown position in a noisy spectrum, above a smooth background."""
    x, width = midpoints(0, 1, 96), log_uniform(rng, 0.004, 0.02)
    background = np.cos(np.pi * np.arange(ndim - 2)[:, None] * x)
    y = rng.uniform(0, 5) * np.exp(-0.5 * ((x - rng.random()) / width) ** 2)
    y += rng.normal(size=ndim - 2) @ background + rng.normal(size=len(x))
    profiles = np.exp(-0.5 * ((x - midpoints(0, 1, 6000)[:, None, None]) / width) ** 2)
    designs = np.concatenate([profiles, np.broadcast_to(background, (6000, *background.shape))], 1)
    prior = {"position": Uniform(0.0, 1.0), "linear": Normal(np.zeros(ndim - 1), 3.0)}
    model = jn.Model(_source, prior, (x, y, width, background))
    return model, log_mean_exp(linear_evidence(designs, y, 3.0))


def _products(x: Any, turn: Any, y: Any, noise: Any) -> Any:
    turned = turn @ x
    return norm.logpdf(y, turned[: len(y)] * turned[-len(y) :], noise).sum()


def products(rng: Random, ndim: int) -> Drawn:
    """Only products of up to three pairs of parameters are measured: hyperbolas of two branches."""
    pairs = min(ndim // 2, 3)
    noise = log_uniform(rng, 0.03, 0.3, pairs)
    y = np.prod(rng.normal(size=(2, pairs)), axis=0) + noise * rng.normal(size=pairs)
    first = midpoints(0, 10, 20_000)[:, None]
    terms = stats.norm.logpdf(first) + stats.norm.logpdf(y, 0, np.hypot(first, noise))
    model = jn.Model(_products, Normal(np.zeros(ndim)), (rotation(rng, ndim), y, noise))
    return model, sum(log_mean_exp(column) + math.log(20) for column in terms.T)


def _counts(rates: Any, counts: Any, exposures: Any) -> Any:
    return jnp.sum(counts * jnp.log(rates) - exposures * rates)


def counts(rng: Random, ndim: int) -> Drawn:
    """Poisson rates with skewed priors, one of which the data push far into its tail."""
    shapes, exposures = log_uniform(rng, 0.5, 5, ndim), log_uniform(rng, 1, 100, ndim)
    rates = rng.gamma(shapes)
    rates[0] += rng.uniform(0, 60)
    seen = rng.poisson(rates * exposures).astype(float)
    terms = special.gammaln(shapes + seen) - special.gammaln(shapes)
    log_z = np.sum(terms - (shapes + seen) * np.log1p(exposures))
    return jn.Model(_counts, Gamma(shapes), (seen, exposures)), float(log_z)


def _latent(p: Any, y: Any, factor: Any) -> Any:
    return norm.logpdf(y, factor @ p["shocks"], p["noise"]).sum()


def latent(rng: Random, ndim: int) -> Drawn:
    """A hidden series under unknown noise. If the data allow no noise, it has a long neck."""
    lags = np.subtract.outer(*[np.arange(ndim - 1)] * 2)
    covariance, least = rng.uniform(0, 0.9) ** abs(lags), log_uniform(rng, 1e-4, 1e-2)
    factor, (spectrum, vectors) = np.linalg.cholesky(covariance), np.linalg.eigh(covariance)
    y = factor @ rng.normal(size=ndim - 1) + rng.uniform(0.5, 2) * rng.normal(size=ndim - 1)
    noise = np.exp(midpoints(math.log(least), math.log(5), 4000))[:, None]
    given = stats.norm.logpdf(y @ vectors, 0, np.sqrt(spectrum + noise**2)).sum(axis=1)
    prior = {"noise": LogUniform(least, 5.0), "shocks": Normal(np.zeros(ndim - 1))}
    return jn.Model(_latent, prior, (y, factor)), log_mean_exp(given)


Family = Callable[[Random, int], Drawn]
ALL: tuple[Family, ...] = (
    period_search,
    mixture,
    warped,
    heavy_tails,
    hierarchy,
    source,
    products,
    counts,
    latent,
)
