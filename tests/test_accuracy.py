"""Evidence, error bars and posteriors against independent truth."""

import jax
import numpy as np
import pytest
from cases import KEY, assert_calibrated, assert_right, line_log_z, line_model, line_posterior
from scipy import special, stats

import jaxnest as jn
from jaxnest import problems

slow = pytest.mark.slow


def case(sampler, problem, num_runs, *marks, **options):
    name = f"{type(sampler).__name__}-{problem.name}-{options}"
    return pytest.param(problem, num_runs, {"sampler": sampler, **options}, id=name, marks=marks)


@pytest.mark.parametrize(
    ("problem", "num_runs", "options"),
    [
        case(jn.RadFriends(), problems.loggamma(2), 60),
        case(jn.SupFriends(), problems.eggbox(), 20, slow, num_live=1000),
        case(jn.Slice(), problems.correlated_gaussian(4), 60, num_live=100),
        case(jn.MLFriends(), problems.funnel(3), 40, slow),
        case(jn.Auto(), problems.loggamma(10), 20, slow),
        case(jn.RadFriends(), problems.loggamma(2), 100, slow, round_size=1, num_live=100),
        case(jn.RadFriends(), problems.eggbox(), 20, slow, num_live=1000),
        case(jn.SupFriends(), problems.loggamma(2), 100, slow),
        case(jn.RadFriends(), problems.loggamma(10), 20, slow),
        case(jn.MLFriends(), problems.eggbox(), 100, slow),
        case(jn.MLFriends(), problems.correlated_gaussian(8), 100, slow),
        case(jn.MultiEllipsoid(), problems.loggamma(2), 100, slow),
        case(jn.Metropolis(50), problems.correlated_gaussian(2), 100, slow),
        case(jn.FriendsWalk(), problems.correlated_gaussian(4), 50, slow),
        case(jn.Auto(), problems.eggbox(), 100, slow),
        case(jn.Auto(), problems.gaussian_shells(10), 50, slow),
        case(jn.Auto(), problems.funnel(3), 100, slow),
    ],
)
@pytest.mark.filterwarnings("ignore:The check of")
def test_error_bars_are_true(problem, num_runs, options):
    runs = jn.run_many(KEY, problem.model, num_runs, **options)
    assert runs.converged.all()
    assert_calibrated(runs.log_z, runs.log_z_err, problem.log_z)
    assert_calibrated(runs.classic_log_z, runs.classic_log_z_err, problem.log_z)


@pytest.mark.parametrize("num_runs", [100, pytest.param(400, marks=slow)])
@pytest.mark.extended
def test_default_is_precise_and_its_checks_stay_quiet(num_runs):
    runs = jn.run_many(KEY, line_model(), num_runs)
    assert_calibrated(runs.log_z, runs.log_z_err, line_log_z())
    assert np.sqrt(np.mean((runs.log_z - line_log_z()) ** 2)) < 0.006
    assert np.mean(~runs.checks.passed) <= 0.02


def test_calibration_check_can_fail():
    noise = np.random.default_rng(0).normal(size=100)
    for estimates, errors in ((noise + 1, 1.0), (noise, 0.5), (noise, 2.0)):
        with pytest.raises(AssertionError):
            assert_calibrated(estimates, errors, 0)


@pytest.mark.parametrize(("x64", "sampler"), [(True, None), (False, jn.RadFriends())])
def test_posterior_of_a_conjugate_model(x64, sampler):
    mean, covariance = line_posterior()
    with jax.enable_x64(x64):
        result = jn.run(KEY, line_model(), sampler=sampler)
    assert result.log_z.dtype == result.samples["slope"].dtype == ("f8" if x64 else "f4")
    assert_right(result, float(line_log_z()))
    samples = np.stack([result.samples["intercept"], result.samples["slope"]], axis=1)
    weights, noise = np.asarray(result.weights, float), 4.5 / np.sqrt(float(result.ess))
    misses = (np.average(samples, 0, weights) - mean) / np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(misses, 0, atol=noise)
    np.testing.assert_allclose(np.cov(samples.T, aweights=weights), covariance, rtol=1.6 * noise)
    divergence = (
        np.trace(covariance) / 4 + mean @ mean / 4 - 2 - np.linalg.slogdet(covariance / 4)[1]
    )
    assert result.information == pytest.approx(divergence / 2, abs=0.15)


def test_target_error_is_met_with_a_true_error_bar():
    runs = jn.run_many(KEY, line_model(), 40, target_error=0.002)
    assert runs.converged.all() and runs.log_z_err.max() <= 0.002
    assert_calibrated(runs.log_z, runs.log_z_err, line_log_z())


def test_target_ess_is_met():
    assert jn.run(KEY, line_model(), target_ess=2600).ess >= 2600


@slow
def test_large_target_ess_with_another_sampler():
    result = jn.run(KEY, line_model(), sampler=jn.Slice(), target_ess=50_000)
    assert result.ess >= 50_000
    assert_right(result, line_log_z(), most_error=0.003)


@pytest.mark.parametrize(
    "problem",
    [
        problems.eggbox(),
        problems.loggamma(2),
        problems.gaussian_shells(2),
        problems.correlated_gaussian(2),
        problems.funnel(2),
    ],
    ids=lambda problem: problem.name,
)
def test_true_values_by_quadrature(problem):
    axis = (np.arange(3000) + 0.5) / 3000
    values = problem.log_likelihood(np.stack(np.meshgrid(axis, axis), axis=-1))
    assert special.logsumexp(values, b=3000**-2) == pytest.approx(problem.log_z, abs=2e-5)


def test_correlated_gaussian_is_the_stated_density():
    covariance = 0.02**2 * 0.9 ** np.abs(np.subtract.outer(range(8), range(8)))
    points = np.random.default_rng(0).random((5, 8))
    expected = stats.multivariate_normal(np.full(8, 0.5), covariance).logpdf(points)
    np.testing.assert_allclose(problems.correlated_gaussian(8).log_likelihood(points), expected)


def test_a_gaussian_posterior_wastes_few_final_draws(line_result):
    assert_right(line_result, line_log_z(), most_error=0.0025)


@slow
def test_long_nested_rounds_buy_more_precision_cheaply():
    cube = jn.priors.UnitCube(6)
    model = jn.Model(lambda u: jax.scipy.stats.logistic.logpdf(u, 0.5, 1e-12).sum(), cube)
    by_default, as_asked = jn.run(KEY, model), jn.run(KEY, model, target_error=0.005)
    assert_right(by_default, 0.0, most_error=0.0035)
    assert by_default.num_evals < 1.11 * as_asked.num_evals
