"""The bilby plug-in, against closed forms."""

import signal
import time

import bilby
import numpy as np
import pytest
from bilby.core import prior
from cases import NOISE, X, Y, line_log_z, line_posterior, start_python
from scipy import integrate, special, stats

import jaxnest as jn

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
QUICK = {"nlive": 60, "seed": 1, "print_progress": False}


def line(x, intercept, slope, **others):
    return intercept + slope * x


def fit_line(folder, function=line, **options):
    likelihood = bilby.likelihood.GaussianLikelihood(X, Y, function)
    priors = {"intercept": prior.Normal(0, 2), "slope": prior.Normal(0, 2), "sigma": NOISE}
    return bilby.run_sampler(likelihood, priors, sampler="jaxnest", outdir=str(folder), **options)


def assert_evidence(result, truth):
    assert abs(result.log_evidence - truth) < 4.5 * result.log_evidence_err < 0.2


@pytest.mark.extended
def test_a_line_is_written_read_and_plotted(tmp_path):
    fit_line(tmp_path, **QUICK)
    result = bilby.read_in_result(outdir=str(tmp_path), label="label")
    assert_evidence(result, line_log_z())
    means = result.posterior[["intercept", "slope"]].mean()
    np.testing.assert_allclose(means, line_posterior()[0], atol=0.06)
    assert np.all(result.posterior["sigma"] == NOISE)
    result.plot_corner(dpi=30)
    assert (tmp_path / "label_corner.png").exists()
    pooled = fit_line(tmp_path / "pool", npool=2, save=False, **QUICK)
    assert pooled.log_evidence == result.log_evidence


class Analytic(bilby.Likelihood):
    def log_likelihood(self, parameters):
        assert parameters["a"] - parameters["b"] > parameters["gap"]
        return 3 * np.cos(parameters["angle"]) + np.log(parameters["b"])


@pytest.mark.slow
def test_periodic_constrained_conditional_and_fixed_priors(tmp_path):
    def below_a(reference, a):
        return {"minimum": 0, "maximum": a}

    priors = prior.ConditionalPriorDict(
        {
            "b": prior.ConditionalUniform(below_a, minimum=0, maximum=1),
            "a": prior.Uniform(0, 1),
            "angle": prior.Uniform(0, 2 * np.pi, boundary="periodic"),
            "gap": 0.3,
            "slack": prior.Constraint(0, 9),
        },
        conversion_function=lambda p: {**p, "slack": p["a"] - p["b"] - p.get("gap", 0.3)},
    )
    result = bilby.run_sampler(
        Analytic(), priors, sampler="jaxnest", outdir=str(tmp_path), save=False, **QUICK
    )
    allowed = integrate.quad(lambda a: (a - 0.3) / a, 0.3, 1)[0]
    mean_b = integrate.quad(lambda a: (a - 0.3) ** 2 / (2 * a), 0.3, 1)[0] / allowed
    assert_evidence(result, np.log(special.i0(3) * mean_b))
    angles = (result.posterior["angle"] + np.pi) % (2 * np.pi) - np.pi
    assert abs(angles.std() - stats.vonmises(3).std()) < 0.15


def slow_line(x, intercept, slope):
    time.sleep(0.001)
    return line(x, intercept, slope)


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_a_run_that_is_killed_resumes(how, tmp_path):
    code = "import sys, test_bilby as t; t.fit_line(sys.argv[1], t.slow_line, nlive=60)"
    child, path = start_python(code, tmp_path), tmp_path / "label_jaxnest.npz"
    while child.poll() is None and not (path.exists() and jn.load(path).num_evals > 500):
        time.sleep(0.05)
    child.send_signal(how)
    assert child.wait() == (130 if how == signal.SIGTERM else -how)
    done, calls = int(jn.load(path).num_evals), []

    def counted(x, intercept, slope):
        calls.append(1)
        return line(x, intercept, slope)

    result = fit_line(tmp_path, counted, nlive=60, save=False)
    assert_evidence(result, line_log_z())
    # bilby's own trials of the likelihood take about a hundred calls.
    assert len(calls) < result.num_likelihood_evaluations - done + 150
