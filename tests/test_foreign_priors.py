"""Each accepted distribution against its own library's CDF, at random parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import KEY, assert_right
from scipy import special, stats

import jaxnest as jn
from jaxnest import priors
from jaxnest.model import cube_log_likelihood

pytestmark = pytest.mark.extended

LEVELS = special.ndtr(np.linspace(-4, 4, 41) + 0.013)
QUICK = {"sampler": jn.Rejection(), "num_live": 100}


@pytest.fixture
def rng():
    return np.random.default_rng(np.asarray(jax.random.key_data(KEY)))


def draws(prior):
    """A row for each level."""
    model = jn.Model(jnp.sum, prior)
    return np.asarray(jax.jit(jax.vmap(model.transform))(np.outer(LEVELS, np.ones(model.ndim))))


def assert_follows(values, cdf, tolerance=1e-6, loc=0):
    """Between the floats, or the counts, next to each value. SciPy's are those of x - loc."""
    levels = LEVELS.reshape(-1, *[1] * (values.ndim - 1))
    step = (
        1
        if values.dtype.kind == "i"
        else 4 * np.spacing(np.maximum(abs(values), abs(values - loc)))
    )
    assert np.all(cdf(values - step) <= levels + tolerance)
    assert np.all(cdf(values + step * (values.dtype.kind == "f")) >= levels - tolerance)


def parameters(rng):
    """Eight each: a location, a scale, two shapes, and a probability."""
    loc, scale = rng.normal(size=8) * 10 ** rng.uniform(-2, 3, 8), 10 ** rng.uniform(-3, 3, 8)
    return loc, scale, *10 ** rng.uniform(-0.7, 2, (2, 8)), rng.uniform(0.02, 0.98, 8)


BUILT_IN = {
    "Uniform": lambda m, s, a, b, p: ((m, m + s), stats.uniform(m, s)),
    "LogUniform": lambda m, s, a, b, p: ((s, s + s * a), stats.loguniform(s, s + s * a)),
    "Normal": lambda m, s, a, b, p: ((m, s), stats.norm(m, s)),
    "LogNormal": lambda m, s, a, b, p: ((np.log(s), 3 * p), stats.lognorm(3 * p, scale=s)),
    "Cauchy": lambda m, s, a, b, p: ((m, s), stats.cauchy(m, s)),
    "HalfNormal": lambda m, s, a, b, p: ((s,), stats.halfnorm(scale=s)),
    "Exponential": lambda m, s, a, b, p: ((s,), stats.expon(scale=1 / s)),
    "Gamma": lambda m, s, a, b, p: ((a, s), stats.gamma(a, scale=1 / s)),
    "Beta": lambda m, s, a, b, p: ((a, b), stats.beta(a, b)),
    "DiscreteUniform": lambda m, s, a, b, p: (
        (m // 1, m // 1 + a // 1 + 1),
        stats.randint(m // 1, m // 1 + a // 1 + 2),
    ),
}


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("library", [priors, dist], ids=["jaxnest", "NumPyro"])
def test_distributions_of_both_libraries(name, library, rng):
    given, reference = BUILT_IN[name](*parameters(rng))
    assert_follows(draws(getattr(library, name)(*given)), reference.cdf)


def test_truncated_normals(rng):
    m, s, a, b, _ = parameters(rng)
    low, high = m + s * (a - 20) / 4, m + s * (a + b - 20) / 4
    cdf = stats.truncnorm((low - m) / s, (high - m) / s, m, s).cdf
    assert_follows(draws(priors.TruncatedNormal(m, s, low, high)), cdf)
    assert_follows(draws(dist.TruncatedNormal(m, s, low=low, high=high)), cdf)


NUMPYRO = {
    "StudentT": lambda m, s, a, b, p: ((a + 0.5, m, s), stats.t(a + 0.5, m, s)),
    "HalfCauchy": lambda m, s, a, b, p: ((s,), stats.halfcauchy(scale=s)),
    "InverseGamma": lambda m, s, a, b, p: ((a, s), None),
    "Weibull": lambda m, s, a, b, p: ((s, a), stats.weibull_min(a, scale=s)),
    "Laplace": lambda m, s, a, b, p: ((m, s), stats.laplace(m, s)),
    "Logistic": lambda m, s, a, b, p: ((m, s), stats.logistic(m, s)),
    "Gumbel": lambda m, s, a, b, p: ((m, s), stats.gumbel_r(m, s)),
    "Poisson": lambda m, s, a, b, p: ((s**2 * a,), stats.poisson(s**2 * a)),
    "Binomial": lambda m, s, a, b, p: ((1 + s**2 * a // 1, p), stats.binom(1 + s**2 * a // 1, p)),
    "Bernoulli": lambda m, s, a, b, p: ((p,), stats.bernoulli(p)),
}


@pytest.mark.parametrize("name", NUMPYRO)
def test_further_distributions_of_numpyro(name, rng):
    given, reference = NUMPYRO[name](*parameters(rng))
    # The inverse gamma falls as its axis rises.
    cdf = reference.cdf if reference else stats.invgamma(given[0], scale=given[1]).sf
    assert_follows(draws(getattr(dist, name)(*given)), cdf, tolerance=2e-6)


class Ramp(stats.rv_continuous):
    def _cdf(self, x):
        return x**2

    def _pdf(self, x):
        return 2 * x


SCIPY = {
    "gamma": lambda m, s, a, b, p: stats.gamma(a, scale=s),
    "beta": lambda m, s, a, b, p: stats.beta(a + 0.5, b + 0.5, m, s),
    "t": lambda m, s, a, b, p: stats.t(a + 0.5, m, s),
    "norm": lambda m, s, a, b, p: stats.norm(m, s),
    "uniform": lambda m, s, a, b, p: stats.uniform(m, s),
    "weibull_max": lambda m, s, a, b, p: stats.weibull_max(a + 0.5, scale=s),
    "triang": lambda m, s, a, b, p: stats.triang(p, scale=s),
    "laplace, not frozen": lambda *_: stats.laplace,
    "histogram with a gap": lambda *_: stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3])),
    "subclass": lambda *_: Ramp(a=0, b=1),
    "poisson": lambda m, s, a, b, p: stats.poisson(s),
    "nbinom": lambda m, s, a, b, p: stats.nbinom(a, p, loc=-3),
    "values": lambda *_: stats.rv_discrete(values=([-1.5, 0, 7], [0.2, 0.5, 0.3])),
    "new style": lambda m, s, a, b, p: stats.Normal(mu=m, sigma=s),
    "new style, transformed": lambda m, s, a, b, p: stats.exp(stats.Normal(mu=p[0], sigma=p[1])),
    "new style, mixture": lambda *_: stats.Mixture([stats.Normal(), stats.Normal(mu=6, sigma=0.3)]),
}


@pytest.mark.parametrize("name", SCIPY)
def test_distributions_of_scipy(name, rng):
    given = SCIPY[name](*parameters(rng))
    assert_follows(draws(given), given.cdf, tolerance=3e-6)


AT_THE_LIMITS_OF_FLOATS = {
    "pole at 0": stats.gamma(0.5),
    "chi-squared": stats.chi2(1),
    "Jeffreys": stats.beta(0.5, 0.5),
    "overflowing density": stats.beta(0.1, 0.1, scale=1e6),
    "most mass on the last float": stats.beta(1, 0.01),
    "pole at the bound with finer floats": stats.kappa4(0.34, 5.9, 0.1, 69),
    "narrow and far from 0": stats.beta(0.7, 80, loc=2_459_000, scale=1e-3),
    "underflowing density": stats.invgamma(0.5),
    "wide and heavy": stats.cauchy(0, 319),
    "quantiles that fail far out": stats.ncx2(0.29, 3.6, 43.5, 0.0016),
    "a density that fails far out": stats.nct(0.55, 2.09),
    "a density that warns and overflows": stats.nct(1.56547351, 5.20902261),
}


@pytest.mark.parametrize("name", AT_THE_LIMITS_OF_FLOATS)
def test_scipy_priors_at_the_limits_of_floats(name):
    given = AT_THE_LIMITS_OF_FLOATS[name]
    assert_follows(draws(given), given.cdf, tolerance=3e-6)


def test_an_element_that_underflows_leaves_the_others_their_tails():
    far = jn.Model(jnp.sum, stats.gamma([0.01, 50]))._from_native(jnp.full(2, -20.0))
    assert 0 <= far[0] < 1e-300
    assert stats.gamma(50).logcdf(far[1]) == pytest.approx(stats.norm.logcdf(-20), rel=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_all_that_scipy_has_is_right_or_refused(rng):
    # These take minutes for their quantiles.
    slow = {"levy_stable", "studentized_range", "kstwo", "ksone", "gausshyper", "norminvgauss"}
    slow |= {"genhyperbolic", "geninvgauss", "vonmises", "irwinhall"}
    num_accepted = 0
    for name in sorted(set(dir(stats)) - slow):
        if isinstance(family := getattr(stats, name), stats.rv_continuous):
            loc, scale, *_ = (each[0] for each in parameters(rng))
            given = family(*np.sort(10 ** rng.uniform(-0.7, 1, family.numargs)), loc, scale)
            try:
                values = draws(given)
            except ValueError as error:
                assert name in str(error)
                continue
            assert_follows(values, given.cdf, tolerance=1e-5, loc=loc)
            num_accepted += 1
    assert num_accepted > 80


def test_a_scipy_prior_follows_a_pole_that_loc_has_moved_close_to_zero():
    for given in (stats.genextreme(6.5, -0.5, 3.3), stats.genextreme(c=6.5, loc=[-0.5], scale=3.3)):
        assert_follows(draws(given), given.cdf, tolerance=1e-5, loc=-0.5)


def test_a_scipy_prior_reaches_its_far_tail_and_joint_ones_are_known():
    model = jn.Model(jnp.sum, stats.gamma(2.5))
    far = model._from_native(jnp.array([25.0]))
    assert stats.gamma(2.5).logsf(far) == pytest.approx(stats.norm.logsf(25), rel=1e-5)
    joint = jn.Model(jnp.sum, [stats.multivariate_normal([1, 2], 3), stats.dirichlet([1, 1])])
    np.testing.assert_allclose(joint.transform(jnp.full(3, 0.5)), [[1, 2], [0.5, 0.5]])


class Shifted(type(stats.logistic)):
    def _pdf(self, x):
        return stats.logistic.pdf(x - 1)


class HalfCauchy(dist.Exponential):
    """Of another library, say."""


class Tilted(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value - 1)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (stats.gamma(-1), "gamma.*out of range"),
        (stats.gamma, "gamma.*valid parameters"),
        (stats.wishart(3, 1), "wishart.*no quantile"),
        (Shifted(), "Shifted.*density disagree"),
        (Tilted(), "Tilted has no known map"),
    ],
)
def test_what_cannot_be_followed_is_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        jn.Model(jnp.sum, prior)


def test_a_distribution_is_known_by_what_it_is():
    assert_follows(draws(HalfCauchy(2.0)), stats.expon(scale=0.5).cdf)


def test_fixed_values_take_no_axis_and_keep_their_type():
    prior = {"x": stats.uniform(), "index": 1, "weights": np.array([5.0, 2.0])}
    model = jn.Model(lambda p: p["x"] * p["weights"][p["index"]], prior)
    result = jn.run(KEY, model, **QUICK)
    assert_right(result, np.log(np.expm1(2) / 2))
    assert model.ndim == 1 and ["index", "1", "0", "1", "1", "1"] in result.summary().table


def test_only_missing_observations_take_axes():
    def model(y, seen):
        mean = numpyro.sample("mean", dist.Normal())
        with numpyro.plate("rows", len(y)):
            numpyro.sample("y", dist.Normal(mean * jnp.ones(2)).to_event(), obs=y, obs_mask=seen)

    y, seen = np.array([[1, 2], [np.nan, np.nan], [0, 1]]), np.array([True, False, True])
    converted, u = jn.from_numpyro(model, y, seen), special.ndtr(np.array([0.5, 1, 2]))
    assert converted.ndim == 3
    np.testing.assert_allclose(converted.transform(u)["y"], [[1, 2], [1.5, 2.5], [0, 1]])
    assert cube_log_likelihood(converted, u) == pytest.approx(stats.norm(0.5).logpdf(y[seen]).sum())


def test_a_support_that_depends_on_a_parameter():
    def model(y):
        top = numpyro.sample("top", dist.Uniform(1, 4))
        given = dist.Uniform(0, top, validate_args=False).expand([3])
        numpyro.sample("y", given.mask(np.array([True, True, False])), obs=y)

    result = jn.run(KEY, jn.from_numpyro(model, np.array([2.0, 0.5, 9.0])), **QUICK)
    assert_right(result, np.log((1 / 2 - 1 / 4) / 3))


def test_an_improper_mask_and_an_invalid_argument_name_their_sites():
    with pytest.raises(ValueError, match="'flat' cannot be sampled"):
        jn.from_numpyro(lambda: numpyro.sample("flat", dist.Normal().mask(False)))

    def model(width):
        numpyro.factor("fit", -(numpyro.sample("offset", dist.Normal(0, width)) ** 2))

    with pytest.raises(ValueError, match=r"'offset', scale must satisfy"):
        jn.run(KEY, jn.from_numpyro(model, -1.0), **QUICK)
