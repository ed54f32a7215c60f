"""NumPyro, NumPy likelihoods, anesthetic and ArviZ, against the real libraries."""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from cases import KEY, UNLIKELY, assert_right, line_model, line_posterior, start_python
from scipy import integrate, special, stats

import jaxnest as jn
from jaxnest.model import cube_log_likelihood
from jaxnest.model.traced_prior import trace_prior
from jaxnest.results.fewer_rows import with_fewer_rows

pytestmark = pytest.mark.extended

# Rubin (1981): the effects of coaching in eight schools, and their standard errors.
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def eight_schools(count, errors, effects=None, centred=True):
    mean, spread = (
        numpyro.sample("mu", dist.Normal(0, 5)),
        numpyro.sample("tau", dist.HalfCauchy(5)),
    )
    with numpyro.plate("schools", count):
        if centred:
            theta = numpyro.sample("theta", dist.Normal(mean, spread))
        else:
            theta = numpyro.deterministic(
                "theta", mean + spread * numpyro.sample("z", dist.Normal())
            )
        numpyro.sample("effects", dist.Normal(theta, errors), obs=effects)


def eight_schools_log_z():
    def density(tau):
        marginal = stats.multivariate_normal(np.zeros(8), 25 + np.diag(ERRORS**2 + tau**2))
        return marginal.pdf(EFFECTS) * stats.halfcauchy(scale=5).pdf(tau)

    return np.log(integrate.quad(density, 0, np.inf, epsabs=0)[0])


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, False])
def test_eight_schools(centred):
    result = jn.run(
        KEY, jn.from_numpyro(eight_schools, 8, ERRORS, effects=EFFECTS, centred=centred)
    )
    assert_right(result, eight_schools_log_z(), most_error=0.01)
    assert result.samples["theta"].shape == (len(result.log_weights), 8)


def test_both_forms_of_eight_schools_are_one_integral():
    u = jax.random.uniform(KEY, (10,))
    models = [jn.from_numpyro(eight_schools, 8, ERRORS, EFFECTS, c) for c in (True, False)]
    theta = models[1].transform(u)["theta"]
    for model in models:
        assert cube_log_likelihood(model, u) == pytest.approx(
            stats.norm(theta, ERRORS).logpdf(EFFECTS).sum()
        )
    other = jn.from_numpyro(eight_schools, 8, ERRORS + 1, EFFECTS + 1, True)
    assert jax.tree.structure(other) == jax.tree.structure(models[0])


def test_factors_masks_and_scales():
    def model():
        x = numpyro.sample("x", dist.Uniform(0, 2))
        numpyro.factor("bonus", 3 * x)
        with numpyro.handlers.scale(scale=2), numpyro.handlers.mask(mask=jnp.array([True, False])):
            numpyro.sample("y", dist.Normal(x).expand([2]), obs=jnp.array([0.0, 9.0]))

    value = cube_log_likelihood(jn.from_numpyro(model), jnp.array([0.5]))
    assert value == pytest.approx(3 + 2 * stats.norm.logpdf(1))


@pytest.mark.parametrize(
    ("ours", "reference"),
    [
        (dist.Gamma(2.0, 3.0), stats.gamma(2, scale=1 / 3)),
        (dist.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2)),
        (dist.Chi2(4.0), stats.chi2(4)),
        (dist.Beta(2.0, 0.5), stats.beta(2, 0.5)),
        (dist.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
        (dist.HalfCauchy(2.0), stats.halfcauchy(scale=2)),
        (dist.HalfNormal(2.0), stats.halfnorm(scale=2)),
        (dist.LogNormal(0.0, 0.5), stats.lognorm(0.5)),
        (dist.LogUniform(0.1, 5.0), stats.loguniform(0.1, 5)),
        (dist.Exponential(2.0), stats.expon(scale=0.5)),
        (dist.Laplace(1.0, 2.0), stats.laplace(1, 2)),
        (dist.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
        (dist.Pareto(2.0, 3.0), stats.pareto(3, scale=2)),
        (dist.TruncatedNormal(0.0, 1.0, low=1.0), stats.truncnorm(1, np.inf)),
        (dist.Poisson(7.5), stats.poisson(7.5)),
        (dist.Binomial(12, 0.3), stats.binom(12, 0.3)),
        (dist.Bernoulli(logits=1.0), stats.bernoulli(special.expit(1))),
        (dist.Categorical(np.full(3, 1 / 3)), stats.randint(0, 3)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_numpyro_distributions_as_leaves(ours, reference):
    levels = (np.arange(200) + 0.5) / 200
    model = jn.Model(jnp.sum, {"x": ours})
    values = jax.jit(lambda m: jax.vmap(m.transform)(levels[:, None]))(model)["x"]
    np.testing.assert_allclose(np.sort(values), reference.ppf(levels), rtol=1e-6)


IN_ANOTHER_PROCESS = """
import os, sys, jax, jax.numpy as jnp, numpyro.distributions as dist, jaxnest as jn

def log_likelihood(x, given):
    return given.log_prob(x) + jax.jit(lambda d: d.log_prob(x))(found)

given, found = (dist.StudentT(*jnp.array([df, 0.3, 0.1])) for df in (3.0, 4.0))
model = jn.Model(log_likelihood, dist.Beta(2.0, 5.0), args=(given,))
if not os.path.exists(sys.argv[1]):
    jn.save(sys.argv[1], jn.init(jax.random.key(0), model, num_live=20), model)
print(jn.load(sys.argv[1], model).num_evals, flush=True)
try:
    jn.load(sys.argv[1], jn.Model(log_likelihood, dist.Beta(2.0, 5.000001), args=(given,)))
except ValueError as error:
    print(error)
"""


@pytest.mark.slow
def test_a_state_with_numpyro_distributions_opens_in_another_process(tmp_path):
    """The order of their leaves depends on Python's hash seed."""
    path = tmp_path / "state.npz"
    first, second = (
        start_python(IN_ANOTHER_PROCESS, path, PYTHONHASHSEED=seed).communicate()[0]
        for seed in "01"
    )
    assert "differs in its prior" in first
    assert second == first


@pytest.mark.slow
def test_joint_numpyro_distributions():
    def model():
        numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)).expand([2]))
        numpyro.sample(
            "pair", dist.MultivariateNormal(jnp.ones(2), jnp.array([[1, 0.5], [0.5, 1]]))
        )
        numpyro.sample("factor", dist.LKJCholesky(3, 2.0))

    converted = jn.from_numpyro(model)
    assert converted.ndim == 4 + 2 + 3
    draws = jax.jit(jax.vmap(converted.transform))(jax.random.uniform(KEY, (3000, 9)))
    assert stats.kstest(draws["shares"][:, 1, 2], stats.beta(1, 2).cdf).pvalue > UNLIKELY
    assert stats.kstest(draws["pair"].sum(axis=1), stats.norm(2, 3**0.5).cdf).pvalue > UNLIKELY
    correlations = draws["factor"] @ draws["factor"].mT
    np.testing.assert_allclose(correlations[:, 2, 2], 1)
    for entry in (correlations[:, 0, 1], correlations[:, 1, 2]):
        assert stats.kstest(entry, stats.beta(2.5, 2.5, -1, 2).cdf).pvalue > UNLIKELY


def shaped_sites(rates, depends=False):
    scale = numpyro.sample("scale", dist.InverseGamma(jnp.ones(()) + 2, 1.0))
    numpyro.sample("shares", dist.Dirichlet(jnp.ones(12) / 2))
    numpyro.sample("factor", dist.LKJCholesky(3, 2.0))
    numpyro.sample("t", dist.StudentT(3 * jnp.ones(2), 0, scale).to_event(1))
    numpyro.sample("rates", dist.Gamma(2 * rates * (scale if depends else 1)))


def prior_of_a_run(model):
    """The parameters at one point, and whether they take an iteration."""
    prior, u = trace_prior(model), np.linspace(0.1, 0.9, model.ndim)
    params = jax.jit(lambda u: prior.transform(u, is_native=False))(u)
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-8), params, model.transform(u))
    return params, "while" in str(prior.traced.program.closed)


def test_shapes_that_depend_on_no_parameter_get_tables_and_stay_current():
    rates = np.array([1.0])
    model = jn.from_numpyro(shaped_sites, rates)
    for rates[0] in (1.0, 4.0):
        params, iterates = prior_of_a_run(model)
        assert not iterates
        assert params["rates"] == pytest.approx(stats.gamma(2 * rates).ppf(0.9))
    leaves = [dist.Beta(np.ones(2), 10.0), dist.Chi2(3.0), dist.LKJ(3, 2.0), dist.StudentT(4.0)]
    assert not prior_of_a_run(jn.Model(lambda p: p[1], leaves))[1]


def test_a_shape_that_depends_on_a_parameter_follows_it():
    params, iterates = prior_of_a_run(jn.from_numpyro(shaped_sites, np.ones(1), True))
    assert iterates
    assert params["rates"] == pytest.approx(stats.gamma(2 * params["scale"]).ppf(0.9))


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=2):
        numpyro.sample("x", dist.Normal())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            lambda: numpyro.sample("flat", dist.ImproperUniform(dist.constraints.real, (), ())),
            "'flat'",
        ),
        (lambda: numpyro.param("rate", 1.0), "'rate' is a numpyro.param"),
        (subsampled, "'rows' is a plate with subsampling"),
        (lambda: numpyro.sample("y", dist.Normal(), obs=1.0), "no latent"),
    ],
)
def test_sites_that_cannot_be_handled_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        jn.from_numpyro(model)


@pytest.mark.parametrize("x64", [True, False])
def test_numpy_likelihood_and_transform_run_unchanged(x64):
    def prior_transform(u):
        x = u.copy()
        x[0] = special.ndtri(u[0])
        return x

    def log_likelihood(x, centre):
        return -np.inf if x[1] > 0.5 else -0.5 * (x[0] - centre) ** 2

    with jax.enable_x64(x64):
        model = jn.from_numpy(log_likelihood, prior_transform, 2, args=(1.0,))
        runs = jn.run_many(KEY, model, 3, sampler=jn.Rejection(), num_live=200)
        assert_right(runs, -0.25 - 1.5 * np.log(2))
        np.testing.assert_allclose(runs.expectation(), [[0.5, 0.25]] * 3, atol=0.12)


def cut_peak(u):
    return jnp.where(u[0] < 0.7, -jnp.inf, jnp.floor(-50 * jnp.sum((u - 0.7) ** 2)))


def test_anesthetic_agrees_with_the_classic_estimate(line_result):
    with_ties = jn.run(KEY, jn.Model(cut_peak, jn.priors.UnitCube(2)), sampler=jn.Rejection())
    for result in (line_result, with_ties, jn.merge(jn.run_many(KEY, line_model(), 2))):
        samples = jn.to_anesthetic(result)
        np.testing.assert_array_equal(samples.nlive, result.live_counts[: len(samples)])
        assert len(samples) == np.count_nonzero(result.live_counts)
        assert samples.logZ() == pytest.approx(float(result.classic_log_z), abs=0.015)
    assert samples["slope"].mean() == pytest.approx(line_posterior()[0][1], abs=0.02)


def test_anesthetic_keeps_every_sample_of_a_thinned_run(line_result):
    for factor in range(2, 12):
        short = with_fewer_rows(jax.tree.map(np.asarray, line_result), factor)
        counts = np.trim_zeros(short.live_counts, "b")
        np.testing.assert_array_equal(jn.to_anesthetic(short).nlive, counts)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_summary_agrees_with_ours(line_result):
    import arviz

    table = arviz.summary(jn.to_arviz(line_result), kind="stats", round_to=5)
    for name, mean, sd, *_ in line_result.summary().table[1:]:
        assert float(table["mean"][name]) == pytest.approx(float(mean), abs=0.015)
        assert float(table["sd"][name]) == pytest.approx(float(sd), abs=0.015)
    assert jn.to_arviz(jn.run_many(KEY, line_model(), 3)).posterior["slope"].shape[0] == 3


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("anesthetic", "anesthetic", jn.to_anesthetic),
        ("arviz", "arviz", jn.to_arviz),
        ("numpyro", "numpyro", jn.from_numpyro),
        ("corner", "plot", jn.plot.corner),
        ("tqdm.auto", "progress", lambda _: jn.run(KEY, line_model(), progress=True)),
    ],
)
def test_a_missing_extra_says_how_to_install_it(line_result, monkeypatch, module, extra, call):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
        call(line_result)


def test_getdist_reproduces_the_means(line_result):
    names = ["a b", "$x_1^2$ & #1 {50%}!", "\\alpha*"]
    result = line_result.derive(
        lambda p: dict(zip(names, (p["intercept"], p["slope"], 1.0 + p["slope"] ** 2)))
    )
    samples = jn.to_getdist(result)
    np.testing.assert_allclose(samples.getMeans(), jax.tree.leaves(result.expectation()))
    assert samples.mean("a_b") == pytest.approx(line_posterior()[0][0], abs=0.02)
    plotter = pytest.importorskip("getdist.plots").get_subplot_plotter()
    plotter.triangle_plot(samples, samples.getParamNames().list()[:2])
    plotter.fig.canvas.draw()
