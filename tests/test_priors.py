import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, UNLIKELY, assert_right
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxnest as jn
from jaxnest import priors
from jaxnest.model.priors import quantiles
from jaxnest.model.traced_prior import trace_prior
from jaxnest.numerics.jaxprs import equations
from jaxnest.numerics.normal import log_normal_tail

LEVELS = np.array([1e-6, 1e-3, 0.1, 0.3, 0.5, 0.8, 0.999, 1 - 2**-20], "f4").astype(float)
PAIRS = [
    (priors.Uniform(-1, 3), stats.uniform(-1, 4)),
    (priors.LogUniform(1e-3, 10), stats.loguniform(1e-3, 10)),
    (priors.Normal(1, 2), stats.norm(1, 2)),
    (priors.TruncatedNormal(1, 2, 0.5, 4), stats.truncnorm(-0.25, 1.5, 1, 2)),
    (priors.TruncatedNormal(0, 1, low=40), stats.truncnorm(40, np.inf)),
    (priors.TruncatedNormal(0, 1, high=-8), stats.truncnorm(-np.inf, -8)),
    (priors.HalfNormal(2), stats.halfnorm(scale=2)),
    (priors.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
    (priors.Exponential(4), stats.expon(scale=0.25)),
    (priors.Cauchy(1, 2), stats.cauchy(1, 2)),
    (priors.Gamma(3, 180_000), stats.gamma(3, scale=1 / 180_000)),
    (priors.Gamma(0.2), stats.gamma(0.2)),
    (priors.Gamma(500), stats.gamma(500)),
    (priors.Beta(2, 5), stats.beta(2, 5)),
    (priors.Beta(0.3, 0.4), stats.beta(0.3, 0.4)),
    (priors.Beta(200, 3), stats.beta(200, 3)),
    (priors.DiscreteUniform(-2, 4), stats.randint(-2, 5)),
]


@jax.jit
def transform_all(prior, levels):
    return jax.vmap(prior.transform)(levels.reshape(len(levels), -1))


@pytest.mark.parametrize(("prior", "reference"), PAIRS, ids=[repr(pair[0]) for pair in PAIRS])
@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-7), (False, 2e-3)])
def test_quantiles_match_scipy(prior, reference, x64, tolerance):
    with jax.enable_x64(x64):
        values = transform_all(prior, LEVELS)
    np.testing.assert_allclose(values, reference.ppf(LEVELS), rtol=tolerance)


shapes = st.floats(-1.3, 2.5).map(lambda exponent: 10**exponent)


@given(shapes, shapes)
def test_gamma_and_beta_for_any_shape(a, b):
    np.testing.assert_allclose(
        transform_all(priors.Gamma(a), LEVELS), stats.gamma(a).ppf(LEVELS), rtol=1e-5
    )
    np.testing.assert_allclose(
        transform_all(priors.Beta(a, b), LEVELS), stats.beta(a, b).ppf(LEVELS), rtol=1e-5
    )


@given(st.floats(-50, 50), st.floats(0.01, 50))
def test_truncated_normal_rises_within_its_bounds(low, width):
    values = transform_all(priors.TruncatedNormal(0, 1, low, low + width), LEVELS)
    assert np.all(np.diff(values) > 0)
    assert low <= values[0] and values[-1] <= low + width


@pytest.mark.parametrize(
    ("make", "reference"),
    [
        (priors.Gamma, stats.gamma),
        (lambda a: priors.Beta(a, 2.5), lambda a: stats.beta(a, 2.5)),
        (
            lambda a: priors.TruncatedNormal(0, a, low=1),
            lambda a: stats.truncnorm(1 / a, np.inf, 0, a),
        ),
    ],
)
def test_gradients_in_the_parameters(make, reference):
    slopes = jax.jit(jax.jacrev(lambda a: transform_all(make(a), LEVELS[1:-1])))(1.7)
    above, below = (reference(1.7 + h).ppf(LEVELS[1:-1]) for h in (1e-5, -1e-5))
    np.testing.assert_allclose(slopes, (above - below) / 2e-5, rtol=1e-4)


def test_parameters_broadcast():
    prior = priors.Uniform(jnp.zeros((2, 1)), [1, 2, 3])
    np.testing.assert_allclose(prior.transform(jnp.full(6, 0.5)), [[0.5, 1, 1.5]] * 2)


def test_scalars_of_one_kind_share_their_code_and_keep_their_places():
    def pairs(count):
        for k in range(1, count + 1):
            yield priors.Gamma(k, 2), stats.gamma(k, scale=0.5)
            yield priors.TruncatedNormal(k, 1, low=0), stats.truncnorm(-k, np.inf, k)
            yield priors.Uniform(0, k), stats.uniform(0, k)
            yield stats.laplace(k), stats.laplace(k)

    def prior_of(count):
        return trace_prior(jn.Model(lambda p: p[0], [ours for ours, _ in pairs(count)]))

    levels, prior = np.linspace(0.05, 0.95, 12), prior_of(3)
    truth = [reference.ppf(u) for u, (_, reference) in zip(levels, pairs(3))]
    np.testing.assert_allclose(jax.jit(lambda u: prior.transform(u, False))(levels), truth, 1e-5)
    sizes = [len(list(equations(p.traced.program.closed.jaxpr))) for p in (prior_of(1), prior)]
    assert sizes[1] < 1.6 * sizes[0]


def test_multivariate_normal():
    mean, covariance = [1, -1], [[2, 1.2], [1.2, 1]]
    draws = transform_all(
        priors.MultivariateNormal(mean, covariance), jax.random.uniform(KEY, (50_000, 2))
    )
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.03)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.06)


def test_dirichlet_has_beta_margins():
    alpha = np.array([0.5, 2, 4])
    draws = transform_all(priors.Dirichlet(alpha), jax.random.uniform(KEY, (5000, 2)))
    np.testing.assert_allclose(draws.sum(axis=1), 1)
    for column, a in zip(draws.T, alpha):
        assert stats.kstest(column, stats.beta(a, alpha.sum() - a).cdf).pvalue > UNLIKELY


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: priors.Uniform(1, 1), "low must be less than high"),
        (lambda: priors.Uniform([0, 2], 1), "low must be less than high"),
        (lambda: priors.Uniform(0, np.inf), "high must be finite"),
        (lambda: priors.Uniform([0, 0], [1, 1, 1]), "shapes"),
        (lambda: priors.Uniform(0, 1, periodic=[0]), "periodic must be"),
        (lambda: priors.LogUniform(0, 1), "low must be positive"),
        (lambda: priors.Normal(0, -1), "scale must be positive"),
        (lambda: priors.Normal(np.nan, 1), "loc must be finite"),
        (lambda: priors.Normal(0, priors.HalfNormal()), "depends on another parameter"),
        (lambda: priors.DiscreteUniform(0, 2.5), "whole numbers"),
        (lambda: priors.MultivariateNormal([0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: priors.MultivariateNormal([0, 0], [1, 1]), "shapes"),
        (lambda: priors.Dirichlet([1]), "at least two"),
        (lambda: priors.UnitCube(0), "ndim must be"),
        (lambda: jax.jit(lambda: priors.Uniform(2.0, 1.0))(), "low must be less than high"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


UNBOUNDED = [
    (priors.Normal(1, 2), stats.norm(1, 2)),
    (priors.TruncatedNormal(1, 2, low=0), stats.truncnorm(-0.5, np.inf, 1, 2)),
    (priors.HalfNormal(2), stats.halfnorm(scale=2)),
    (priors.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
    (priors.Exponential(4), stats.expon(scale=0.25)),
    (priors.Cauchy(1, 2), stats.cauchy(1, 2)),
    (priors.Gamma(3, 2), stats.gamma(3, scale=0.5)),
]


@pytest.mark.parametrize(("prior", "reference"), UNBOUNDED, ids=[repr(p[0]) for p in UNBOUNDED])
@pytest.mark.parametrize(("x64", "reach", "tolerance"), [(True, 30, 1e-7), (False, 12, 1e-3)])
def test_both_tails_reach_far_beyond_the_cube(prior, reference, x64, reach, tolerance):
    with jax.enable_x64(x64):
        z = jnp.array([[-reach], [reach]], float)
        low, high = np.asarray(jax.jit(jax.vmap(prior._from_normal))(z), float)
    assert reference.logsf(high) == pytest.approx(stats.norm.logsf(reach), rel=tolerance)
    if reference.support()[0] == -np.inf:
        assert reference.logcdf(low) == pytest.approx(stats.norm.logsf(reach), rel=tolerance)
    else:
        assert 0 <= low < reference.ppf(1e-6)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-12), ("f4", 2e-5)])
def test_the_log_of_the_normal_tail(dtype, tolerance):
    z = np.append(np.linspace(-8, 60, 273), [-100, 1000]).astype(dtype)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_normal_tail)))(z)
    truth = stats.norm.logsf(z.astype(float))
    np.testing.assert_allclose(values, truth, rtol=tolerance, atol=1e-25)
    hazard = np.exp(stats.norm.logpdf(z.astype(float)) - truth)
    np.testing.assert_allclose(slopes, -hazard, rtol=1000 * tolerance, atol=1e-25)


def far_data(x, where):
    return jax.scipy.stats.norm.logpdf(x, where, 0.05).sum()


@pytest.mark.extended
def test_data_far_out_in_both_tails_in_float32(float32):
    where = np.array([12.0, -9.0])
    result = jn.run(KEY, jn.Model(far_data, priors.Normal(np.zeros(2)), (where,)))
    assert_right(result, stats.norm.logpdf(where, 0, np.hypot(1, 0.05)).sum(), most_error=0.01)


@pytest.mark.slow
def test_a_transform_that_cannot_reach_its_data_is_told_so(float32):
    model = jn.Model(far_data, priors.Transform(jax.scipy.special.ndtri, 1), (12.0,))
    with pytest.warns(jn.RunWarning, match="cannot reach data far out in its tail"):
        assert not jn.run(KEY, model, max_evals=10**6).converged


@pytest.mark.parametrize("shape", [0.001, 0.1, 3.0, 500.0])
def test_tables_and_both_iterations_agree_with_scipy(shape):
    prior, z = priors.Gamma(shape), np.linspace(0.5, 25, 300)[:, None]
    truth = stats.gamma(shape).isf(stats.norm.sf(z[:, 0]))
    np.testing.assert_allclose(
        jax.jit(jax.vmap(prior._from_normal))(z), truth, rtol=1e-7, atol=1e-300
    )
    np.testing.assert_allclose(from_normal_all(prior, z), truth, rtol=1e-7, atol=1e-300)
    np.testing.assert_allclose(prior._from_normal(z[100]), truth[100], rtol=1e-7)


@pytest.mark.parametrize(
    "prior",
    [priors.Dirichlet(np.full(30, 0.5)), priors.Beta([1, 0.01], [10, 5]), priors.Gamma(1e-3, 1e-3)],
    ids=["Dirichlet", "Beta", "Gamma"],
)
def test_known_shapes_need_no_iteration(prior):
    """That would take a hundred times as long."""
    assert "while" not in jax.jit(prior._from_normal).lower(np.zeros(prior.ndim)).as_text()


traced_logit = jax.jit(quantiles.beta_logit_quantile)


@pytest.mark.parametrize(("a", "b"), [(0.5, 9.5), (40.0, 3.0), (300.0, 2000.0), (2.0, 1e5)])
def test_beta_tails_beyond_the_smallest_float(a, b):
    z = np.array([-200.0, -45.0, -28.0, 28.0, 45.0, 200.0])
    tabulated = jax.jit(lambda z: quantiles.beta_logit_quantile(z, a, b))(z)
    np.testing.assert_allclose(traced_logit(z, a, b), tabulated, rtol=1e-6)

    def log_density(y):
        return a * y - (a + b) * np.logaddexp(0, y) - special.betaln(a, b)

    for level, y in zip(z, np.asarray(tabulated)):
        step = np.sign(level) / abs(a - (a + b) * special.expit(y))
        nodes, weights = np.polynomial.laguerre.laggauss(40)
        log_tail = special.logsumexp(log_density(y + nodes * step) + nodes, b=abs(step) * weights)
        assert log_tail == pytest.approx(stats.norm.logsf(abs(level)), rel=1e-7)


@jax.jit
def from_normal_all(prior, z):
    return jax.vmap(prior._from_normal)(z)
