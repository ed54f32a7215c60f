"""Hidden values under unknown noise. Where they fit the data exactly, there is a long neck."""

import jax
import numpy as np
import pytest
from cases import KEY, assert_right
from jax.scipy.stats import norm
from scipy import special, stats

import jaxnest as jn
from jaxnest.core import rounds

LEAST_NOISE, MOST_NOISE = 1e-4, 5.0
Y = 1.9 * stats.norm.ppf((np.arange(10) + 0.5) / 10)


def log_likelihood(params, y):
    return norm.logpdf(y, params["hidden"], params["noise"]).sum()


MODEL = jn.Model(
    log_likelihood,
    {"noise": jn.priors.LogUniform(LEAST_NOISE, MOST_NOISE), "hidden": jn.priors.Normal(0 * Y)},
    (Y,),
)
_NOISES = np.geomspace(LEAST_NOISE, MOST_NOISE, 8001)[1::2, None]
_GIVEN_NOISE = stats.norm.logpdf(Y, 0, np.hypot(1, _NOISES)).sum(axis=1)
LOG_Z = special.logsumexp(_GIVEN_NOISE, b=1 / len(_NOISES))


def assert_holds_the_neck(result):
    """Below a noise of 0.1 lies 4.5% of Z, spread over 70 nats."""
    assert_right(result, LOG_Z, most_error=0.03)
    share = np.exp(result.log_weights)[result.samples["noise"] < 0.1].sum()
    assert share == pytest.approx(special.softmax(_GIVEN_NOISE)[_NOISES[:, 0] < 0.1].sum(), rel=0.5)


@pytest.mark.extended
def test_a_default_run_follows_the_neck():
    assert_holds_the_neck(jn.run(KEY, MODEL))


@pytest.mark.slow
def test_the_tolerance_alone_cuts_it_off(monkeypatch):
    monkeypatch.setattr(rounds, "_LOG_STEEP", np.inf)
    with pytest.raises(AssertionError):
        assert_holds_the_neck(jn.run(KEY, MODEL))


@pytest.mark.slow
def test_a_fused_run_follows_it_too():
    assert_holds_the_neck(jax.jit(lambda key: jn.run(key, MODEL))(KEY))


@pytest.mark.slow
def test_a_plain_peak_takes_no_further_round(monkeypatch):
    model = jn.problems.correlated_gaussian(8).model
    usual = jn.run(KEY, model)
    monkeypatch.setattr(rounds, "_LOG_STEEP", np.inf)
    assert jn.run(KEY, model).num_evals == usual.num_evals
