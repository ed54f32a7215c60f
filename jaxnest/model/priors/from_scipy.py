"""SciPy's distributions as priors. Their own functions are tabulated, so a subclass is itself."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from scipy import special, stats

from jaxnest.model.priors.base import Distribution, FromNormal
from jaxnest.model.priors.joint import Dirichlet, MultivariateNormal
from jaxnest.model.priors.scalar import Normal, Uniform
from jaxnest.model.priors.splines import Spline, Stretch, fit_spline

# In standard deviations. Beyond the first, the mass of a tail underflows. A table that ends before
# the second would leave out too much of the prior.
_FARTHEST, _LEAST_REACH = 37.0, 4.5
# About as far as the unit interval has floats.
_MODEST_REACH = 8.0
# A quantile is taken if the distribution function leads back to within this of its z.
_ROUND_TRIP = 1e-7
# In interquartile ranges: a bound beyond the first shapes nothing, and within the second it is met.
_FAR_BOUND, _AT_BOUND = 1e3, 1e-6
_MOST_COUNTS = 2**22
# How SciPy's functions give up: in a root finder, or in Boost, whose overflow becomes a SystemError
# if it also warns.
_FAILURES = (ValueError, RuntimeError, ArithmeticError, SystemError)


def is_scipy_distribution(value: Any) -> bool:
    is_scipys = any(cls.__module__.startswith("scipy.stats") for cls in type(value).__mro__)
    return is_scipys and (hasattr(value, "rvs") or hasattr(value, "icdf"))


def _grain(x: Any) -> np.ndarray:
    """What floats can resolve there. Next to a bound, one such step can hold much of the mass."""
    return np.maximum(np.spacing(abs(x)), np.finfo(float).tiny)


def _loc_of(given: Any) -> Any:
    if not isinstance(family := getattr(given, "dist", None), stats.rv_continuous):
        return 0
    after_shapes = given.args[family.numargs :]
    return after_shapes[0] if after_shapes else given.kwds.get("loc", 0)


class _Functions(NamedTuple):
    """Under one set of names, for the old style and the new."""

    ppf: Callable[[Any], Any]
    isf: Callable[[Any], Any]
    cdf: Callable[[Any], Any]
    sf: Callable[[Any], Any]
    loc: Any

    def grain(self, x: np.ndarray) -> np.ndarray:
        """SciPy works with x - loc, whose floats may be the coarser."""
        return np.maximum(_grain(x), _grain(x - self.loc))

    def quantile(self, z: Any) -> np.ndarray:
        """For z of one sign."""
        return self.isf(special.ndtr(-z)) if z.max() > 0 else self.ppf(special.ndtr(z))

    def normal(self, x: np.ndarray, is_upper: bool) -> np.ndarray:
        return -special.ndtri(self.sf(x)) if is_upper else special.ndtri(self.cdf(x))

    def agree_at(self, z: np.float64) -> bool:
        try:
            x = self.quantile(z)
            below, above = (self.normal(x + n * self.grain(x), bool(z > 0)) for n in (-2, 2))
        except _FAILURES:
            return False
        return bool(np.all((below < z + _ROUND_TRIP) & (above > z - _ROUND_TRIP)))


class SciPyContinuous(FromNormal):
    leaves = ("spline", "stretch")

    def __init__(self, name: str, spline: Spline, stretch: Stretch, shape: tuple[int, ...]) -> None:
        self.name, self.spline, self.stretch, self.shape = name, spline, stretch, shape

    @property
    def ndim(self) -> int:
        return math.prod(self.shape)

    def _from_normal(self, z: Array) -> Array:
        return self.stretch.undo(self.spline.at(z)).reshape(self.shape)

    def _log_density(self, value: Array, point: Array) -> Array:
        slopes = jax.jvp(self._from_normal, (point,), (jnp.ones_like(point),))[1]
        return norm.logpdf(point) - jnp.log(slopes.ravel() + jnp.finfo(slopes.dtype).tiny)

    def __repr__(self) -> str:
        return f"scipy.stats {self.name}"


class SciPyDiscrete(FromNormal):
    leaves = ("values", "edges")

    def __init__(self, name: str, values: Any, edges: Any, shape: tuple[int, ...]) -> None:
        self.name, self.values, self.edges, self.shape = name, values, edges, shape

    @property
    def ndim(self) -> int:
        return math.prod(self.shape)

    def _places(self, z: Array) -> tuple[np.ndarray, Array]:
        index = jnp.vectorize(jnp.searchsorted, signature="(n),()->()")(self.edges, z)
        return np.arange(len(z)), index

    def _from_normal(self, z: Array) -> Array:
        return jnp.asarray(self.values)[self._places(z)].reshape(self.shape)

    def _log_density(self, value: Array, point: Array) -> Array:
        edges = jnp.pad(self.edges, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        low, high = (ends[self._places(point)] for ends in (edges[:, :-1], edges[:, 1:]))
        # Mirrored into the lower tail, which keeps its digits.
        return jnp.log(norm.cdf(jnp.minimum(high, -low)) - norm.cdf(jnp.minimum(low, -high)))

    def __repr__(self) -> str:
        return f"scipy.stats {self.name}"


def _reliable_knots(functions: _Functions, sign: int) -> list[float]:
    """Outwards from the median, as far as the distribution's own functions agree."""
    knots, step = [0.0], 0.25
    while step > 0.02 and abs(z := np.float64(knots[-1] + sign * step)) < _FARTHEST:
        agrees = functions.agree_at(z)
        knots += [z] * agrees
        step = (step * 1.1 if len(knots) > 4 else step) if agrees else step / 2
    return knots[1:]


def _density(given: Any, x: np.ndarray) -> np.ndarray:
    """NaN where it leaves the range of floats, and so tells no slope."""
    try:
        density = given.pdf(x)
    except OverflowError:  # from Boost, next to a pole
        density = np.exp(given.logpdf(x))
    return np.where((density > 0) & (density < np.inf), density, np.nan)


def _continuous(given: Any, name: str, functions: _Functions, median: Any) -> Distribution:
    shape, spread = median.shape, np.ravel(functions.ppf(0.75) - functions.ppf(0.25))
    bounds = (np.broadcast_to(bound, shape).ravel().astype(float) for bound in given.support())
    low, high = (
        bound if np.all(abs(bound - median.ravel()) < _FAR_BOUND * spread) else None
        for bound in bounds
    )
    stretch = Stretch(low=low, high=high, centre=median.ravel(), scale=spread)
    lowest = -np.inf if low is None else low + _grain(low)
    highest = np.inf if high is None else high - _grain(high)

    def exact(z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x = np.empty((len(z), *shape))
        for side in (z > 0, z <= 0):
            if side.any():
                x[side] = functions.quantile(z[side].reshape(-1, *[1] * len(shape)))
        x = np.clip(x.reshape(len(z), -1), lowest, highest)
        shaped = x.reshape(len(z), *shape)
        density = _density(given, shaped).reshape(x.shape)
        y, slope = stretch.apply(x)
        rounding = slope * functions.grain(shaped).reshape(x.shape) + 4 * _grain(1 + abs(y))
        return y, slope * stats.norm.pdf(z)[:, None] / density, rounding

    knots = [*_reliable_knots(functions, -1)[::-1], 0.0, *_reliable_knots(functions, 1)]
    for z, bound in ((knots[0], low), (knots[-1], high)):
        end = np.ravel(functions.quantile(np.array(z)))
        if abs(z) < _LEAST_REACH and (
            bound is None or np.any(abs(end - bound) > _AT_BOUND * spread)
        ):
            raise ValueError("its quantiles and its distribution function disagree")
    fit = partial(fit_spline, exact, are_bounded=(low is not None, high is not None))
    try:
        spline = fit(np.array(knots))
    except _FAILURES:  # some of SciPy's far tails fail between the knots
        spline = fit(np.array([z for z in knots if abs(z) < _MODEST_REACH]))
    return SciPyContinuous(name, spline, stretch, shape)


def _discrete(given: Any, name: str, median: Any) -> Distribution:
    source, shape = getattr(given, "dist", given), median.shape
    if hasattr(source, "xk"):
        values = (source.xk + (median - source.ppf(0.5)))[:, None]
        masses = np.reshape(source.pk, (-1, 1))
    else:
        for half in 4 ** np.arange(3, 11):
            values = np.add.outer(np.arange(-half, half + 1), median)
            masses = np.reshape(given.pmf(values), (len(values), -1))
            if masses[[0, -1]].max() < 1e-300 or 4 * masses.size > _MOST_COUNTS:
                break
        values = values.reshape(masses.shape)
    if not np.allclose(masses.sum(axis=0), 1, rtol=0, atol=1e-6):
        raise ValueError("its mass is spread over too many values, or does not sum to 1")
    used = (masses > 0).any(axis=1)
    values, masses = values[used], masses[used]
    below, above = np.cumsum(masses, axis=0)[:-1], np.cumsum(masses[::-1], axis=0)[-2::-1]
    edges = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    values = values.astype(int) if np.all(values % 1 == 0) else values
    return SciPyDiscrete(name, values.T, edges.T, shape)


def _convert(given: Any, name: str) -> Distribution:
    if type(given) is type(stats.multivariate_normal()):
        return MultivariateNormal(given.mean, given.cov)
    if type(given) is type(stats.dirichlet([1, 1])):
        return Dirichlet(given.alpha)
    is_new_style = hasattr(given, "icdf")
    names = ("icdf", "iccdf", "cdf", "ccdf") if is_new_style else ("ppf", "isf", "cdf", "sf")
    if not all(hasattr(given, each) for each in names):
        raise ValueError("it has no quantile function")
    functions = _Functions._make([*(getattr(given, each) for each in names), _loc_of(given)])
    median = np.asarray(functions.ppf(0.5), float)
    if not np.isfinite(median).all():
        raise ValueError("its parameters are out of range")
    family = type(getattr(given, "dist", given))
    if family is type(stats.norm):
        return Normal(median, given.std())
    if family is type(stats.uniform):
        return Uniform(*given.support())
    # SciPy does not export the base class of the new style.
    kinds = {cls.__name__ for cls in family.__mro__ if cls.__module__.startswith("scipy.")}
    if kinds & {"rv_discrete", "DiscreteDistribution"}:
        return _discrete(given, name, median)
    return _continuous(given, name, functions, median)


def from_scipy(where: str, given: Any) -> Distribution:
    source = getattr(given, "dist", given)
    is_built_in = type(source).__module__.startswith("scipy.")
    name = (is_built_in and getattr(source, "name", None)) or type(source).__name__
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return _convert(given, name)
    except (TypeError, *_FAILURES) as error:
        raise ValueError(
            f"{where} is SciPy's {name}, which cannot serve as a prior: {error}. Give it valid "
            "parameters, or use jaxnest.priors or a prior transform."
        ) from None
