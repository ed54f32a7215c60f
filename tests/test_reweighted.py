"""Reweighted priors, and what a result says of its prior."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import KEY, assert_calibrated, assert_right, assert_same, line_model, line_posterior
from jax.scipy.stats import norm
from scipy import special, stats

import jaxnest as jn
from jaxnest import priors

PLANE = priors.Normal(np.zeros(2), 1.0)
DATA, WIDTH = np.array([0.3, 0.6]), 0.5


def near(x, data=DATA):
    return norm.logpdf(data, x, WIDTH).sum()


def in_order(x):
    return jnp.where(x[0] < x[1], 0, -jnp.inf)


def in_disc(x):
    return jnp.where(jnp.sum(x**2) < 1, 0, -jnp.inf)


def narrower(x, precision=3.0):
    return 7 - precision / 2 * jnp.sum(x**2)


def plain_log_z(variance=1.0):
    return norm.logpdf(DATA, 0, (variance + WIDTH**2) ** 0.5).sum()


# The posterior under PLANE is normal, so each constraint holds with a known probability.
MEAN, VARIANCE = DATA / (1 + WIDTH**2), WIDTH**2 / (1 + WIDTH**2)
ORDERED = plain_log_z() + stats.norm.logcdf(np.diff(MEAN)[0] / (2 * VARIANCE) ** 0.5) + np.log(2)
DISC = (
    plain_log_z()
    + stats.ncx2.logcdf(1 / VARIANCE, 2, MEAN @ MEAN / VARIANCE)
    - stats.chi2.logcdf(1, 2)
)
CASES = {
    "ordering": (in_order, ORDERED, lambda x: stats.norm.logpdf(x).sum(1) + np.log(2)),
    "disc": (in_disc, DISC, lambda x: stats.norm.logpdf(x).sum(1) - stats.chi2.logcdf(1, 2)),
    "density": (narrower, plain_log_z(0.25), lambda x: stats.norm.logpdf(x, 0, 0.5).sum(1)),
}


@pytest.mark.parametrize("name", CASES)
def test_closed_forms(name):
    log_factor, log_z, log_prior = CASES[name]
    result = jn.run(KEY, jn.Model(near, priors.Reweighted(PLANE, log_factor)))
    assert_right(result, log_z, most_error=0.012)
    used = np.asarray(result.weights > 0)
    x, values = np.asarray(result.samples)[used], np.asarray(result.log_likelihood)[used]
    np.testing.assert_allclose(values, stats.norm.logpdf(DATA, x, WIDTH).sum(1), atol=1e-9)
    np.testing.assert_allclose(result.log_prior[used], log_prior(x), atol=0.03)
    assert result.information == pytest.approx(
        float(result.weights[used] @ values - log_z), abs=0.03
    )
    assert abs(jn.to_anesthetic(result).logZ() - log_z) < 5 * result.classic_log_z_err


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_under_jit(name):
    model = jn.Model(near, priors.Reweighted(PLANE, CASES[name][0]))
    assert_right(jax.jit(jn.run)(KEY, model), CASES[name][1], most_error=0.012)


@pytest.mark.slow
def test_the_error_of_the_normalisation_is_in_the_bar(tmp_path):
    model = jn.Model(near, priors.Reweighted(PLANE, in_disc))
    runs = jn.run_many(KEY, model, 24)
    assert_calibrated(runs.log_z, runs.log_z_err, DISC)
    merged = jn.merge(runs)
    assert_right(merged, DISC, most_error=0.003, slack=0.002)
    jn.save(tmp_path / "run.npz", runs[0])
    assert_same(jn.load(tmp_path / "run.npz"), runs[0])
    assert_right(jn.run(KEY, model, target_error=0.004), DISC, most_error=0.004)


def test_nested_parts_of_a_prior_and_the_gradient():
    def log_z(precision):
        pair = priors.Reweighted(PLANE, lambda x: narrower(x, precision - 1))
        prior = {"a": priors.Reweighted({"x": pair}, lambda p: narrower(p["x"], 1.0)), "b": 2.0}
        return jn.log_evidence(KEY, jn.Model(lambda p: near(p["a"]["x"]) + p["b"], prior))

    value, slope = jax.value_and_grad(log_z)(3.0)
    truth, true_slope = jax.value_and_grad(lambda p: plain_log_z(1 / (1 + p)) + 2)(3.0)
    assert abs(value - truth) < 0.04 and abs(slope - true_slope) < 0.025


def test_a_python_likelihood_never_sees_a_forbidden_point():
    def log_likelihood(x):
        assert x[0] < x[1]
        return np.sum(-0.5 * ((x - DATA) / WIDTH) ** 2 - np.log(2 * np.pi * WIDTH**2) / 2)

    prior = priors.Reweighted(PLANE, lambda x: 0.0 if x[0] < x[1] else -np.inf)
    assert_right(jn.run(KEY, jn.from_numpy(log_likelihood, prior)), ORDERED, most_error=0.012)


def test_bad_factors():
    with pytest.raises(TypeError, match=r"order is Reweighted\(base, log_factor\)"):
        priors.Reweighted(in_order, PLANE)
    with pytest.raises(TypeError, match=r"log_factor must return a real.*jnp.where"):
        jn.run(KEY, jn.Model(near, priors.Reweighted(PLANE, lambda x: x[0] < x[1])))
    with pytest.raises(ValueError, match=r"log_factor must return a scalar.*\(2,\)"):
        jn.run(KEY, jn.Model(near, priors.Reweighted(PLANE, lambda x: x)))


COVARIANCE = np.array([[2.0, 0.6], [0.6, 1.0]])
DENSITIES = [
    (priors.Uniform([0, 1], 3), stats.uniform([0, 1], [3, 2]).logpdf),
    (priors.LogUniform(0.1, 5), stats.loguniform(0.1, 5).logpdf),
    (priors.DiscreteUniform(2, 6), stats.randint(2, 7).logpmf),
    (priors.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e).logpdf),
    (priors.Cauchy(1, 2), stats.cauchy(1, 2).logpdf),
    (priors.TruncatedNormal(1, 2, 0, np.inf), stats.truncnorm(-0.5, np.inf, 1, 2).logpdf),
    (priors.HalfNormal(2), stats.halfnorm(scale=2).logpdf),
    (priors.Exponential(2), stats.expon(scale=0.5).logpdf),
    (priors.Gamma(3, 2), stats.gamma(3, scale=0.5).logpdf),
    (priors.Beta(2, 0.7), stats.beta(2, 0.7).logpdf),
    (
        priors.MultivariateNormal([1, 2], COVARIANCE),
        stats.multivariate_normal([1, 2], COVARIANCE).logpdf,
    ),
    (priors.Dirichlet([1, 2, 3]), lambda x: stats.dirichlet([1, 2, 3]).logpdf(x.T)),
    (priors.UnitCube(2), np.zeros_like),
    (4.0, np.zeros_like),
    (stats.weibull_min(1.5), stats.weibull_min(1.5).logpdf),
    (stats.poisson(4), stats.poisson(4).logpmf),
    (dist.StudentT(4.0), stats.t(4).logpdf),
]


def first_result(model):
    with pytest.warns(jn.RunWarning):
        return jn.run(KEY, model, sampler=jn.Rejection(), num_live=60, max_evals=124)


@pytest.mark.slow
def test_log_prior_is_scipys():
    result = first_result(jn.Model(lambda p: p[1], [prior for prior, _ in DENSITIES]))
    terms = [fn(np.asarray(x[:60])) for (_, fn), x in zip(DENSITIES, result.samples)]
    expected = sum(term.reshape(60, -1).sum(axis=1) for term in terms)
    np.testing.assert_allclose(result.log_prior[:60], expected, atol=1e-3)


def test_log_prior_of_a_numpyro_model_and_of_a_transform():
    def hierarchy():
        numpyro.sample("x", dist.Normal(0, numpyro.sample("scale", dist.Exponential(1.0))))
        numpyro.factor("data", -1.0)

    result = first_result(jn.from_numpyro(hierarchy))
    scale, x = result.samples["scale"], result.samples["x"]
    np.testing.assert_allclose(result.log_prior, stats.norm.logpdf(x, 0, scale) - scale)
    assert first_result(jn.from_numpy(np.sum, special.ndtri, 1)).log_prior is None


def test_best(line_result):
    _, covariance = line_posterior()
    best, (mean, _) = line_result.best, line_posterior(scale=1e9)
    found = np.array([best["intercept"], best["slope"]])
    assert np.all(abs(found - mean) < 0.1 * np.diag(covariance) ** 0.5)
    runs = jn.run_many(KEY, line_model(), 2)
    assert (
        runs.best["slope"][1]
        == runs[1].best["slope"]
        == jax.jit(lambda r: r.best)(runs[1])["slope"]
    )
