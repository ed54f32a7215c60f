"""Runs that start from an earlier result, and checkpoints that are read without their model."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import (
    KEY,
    Y,
    assert_calibrated,
    assert_right,
    assert_same,
    line_log_z,
    line_model,
    line_posterior,
    numpy_line,
    numpy_line_model,
    numpy_line_prior,
)
from jax.scipy.stats import norm
from scipy import stats

import jaxnest as jn

pytestmark = pytest.mark.extended

RNG = np.random.default_rng(0)
DESIGN = RNG.normal(size=(51, 6))
DATA = DESIGN @ RNG.normal(size=6) + RNG.normal(size=51)
WIDE = jn.priors.Normal(np.zeros(6), 5.0)


def regression(count):
    def log_likelihood(w, used):
        return jnp.sum(used * norm.logpdf(DATA, DESIGN @ w))

    covariance = 25 * DESIGN[:count] @ DESIGN[:count].T + np.eye(count)
    model = jn.Model(log_likelihood, WIDE, (1.0 * (np.arange(51) < count),))
    return model, stats.multivariate_normal(cov=covariance).logpdf(DATA[:count])


def peaks(first, second, share, width=0.1):
    """Two modes, the second with this share of the likelihood's integral and its own width."""

    def log_likelihood(x, first, second, share, width):
        return jnp.logaddexp(
            jnp.log1p(-share) + norm.logpdf(x, first, 0.1).sum(),
            jnp.log(share) + norm.logpdf(x, second, width).sum(),
        )

    return jn.Model(
        log_likelihood, jn.priors.Uniform(np.full(2, -5), 5), (first, second, share, width)
    )


def test_one_more_datum_takes_half_of_the_evaluations():
    earlier, (model, log_z) = jn.run(KEY, regression(50)[0]), regression(51)
    cold, warm = jn.run(KEY, model), jn.run(KEY, model, start=earlier)
    assert_right(warm, log_z, most_error=0.0051)
    assert warm.checks.passed and warm.num_evals < 0.5 * cold.num_evals
    assert abs(jn.to_anesthetic(warm).logZ() - log_z) < 5 * warm.classic_log_z_err
    assert_right(jn.run(KEY, regression(49)[0], start=warm), regression(49)[1], most_error=0.0051)


@pytest.mark.parametrize(
    ("model", "share"),
    [
        (peaks(0.0, 2.0, 1.0), 1.0),
        (peaks(0.0, 0.25, 1.0), None),
        (peaks(0.0, 3.0, 0.5), 0.5),
        (peaks(0.0, -2.0, 0.7, width=0.02), 0.7),
    ],
    ids=["20 sigma away", "3 sigma away", "a twin mode", "a narrow mode"],
)
def test_a_start_that_misleads(model, share):
    result = jn.run(KEY, model, start=jn.run(KEY, peaks(0.0, 0.0, 0.0)))
    assert_right(result, -np.log(100), most_error=0.01)
    if share is not None:
        assert result.expectation(lambda x: abs(x[0]) > 1) == pytest.approx(share, abs=0.04)


def test_the_same_model_goes_on(line_result, tmp_path):
    jn.save(tmp_path / "first.npz", line_result)
    options = {"start": jn.load(tmp_path / "first.npz"), "target_error": 0.001}
    warm = jn.run(KEY, line_model(), **options)
    assert_right(warm, line_log_z(), most_error=0.001)
    cold = jn.run(KEY, line_model(), target_error=0.001)
    assert warm.num_evals < cold.num_evals - 0.25 * line_result.num_evals
    options["target_error"] = 0.0002
    warm = jn.run(KEY, line_model(), **options)
    with pytest.warns(jn.RunWarning, match="budget"):
        jn.run(KEY, line_model(), checkpoint=tmp_path / "run.npz", max_evals=20_000, **options)
    assert_same(jn.run(KEY, line_model(), checkpoint=tmp_path / "run.npz", **options), warm)


def test_an_earlier_estimate_that_is_wrong_is_dropped(line_result):
    wrong = replace(line_result, log_z=line_result.log_z + 0.2)
    assert_right(jn.run(KEY, line_model(), start=wrong), line_log_z(), most_error=0.0051)


def test_a_small_shift_in_float32_is_not_taken_for_rounding(float32):
    earlier = jn.run(KEY, line_model(offset=-1000.0))
    state = jn.init(KEY, line_model(offset=-1000.01), start=earlier)
    assert state.front.explored and state.refinement.earlier_variance == np.inf


def test_error_bars_are_true_along_a_chain_of_starts(line_result):
    result, scores = line_result, []
    for index in range(20):
        y = Y + 0.05 * np.random.default_rng(index).normal(size=len(Y))
        result = jn.run(jax.random.fold_in(KEY, index), line_model(y), start=result)
        scores.append((result.log_z - line_log_z(y), result.log_z_err))
    assert_calibrated(*np.transpose(scores), 0)


def test_from_other_axes_and_into_python(line_result):
    calls = []

    def counted(params, y):
        calls.append(1)
        return numpy_line(params, y)

    model = jn.from_numpy(counted, numpy_line_prior, 2, args=(Y + 0.02,))
    result = jn.run(KEY, model, start=line_result)
    assert_right(result, line_log_z(Y + 0.02), most_error=0.0051)
    assert len(calls) == result.num_evals < line_result.num_evals


def test_bad_starts(line_result):
    with pytest.raises(TypeError, match="start must be the Result"):
        jn.run(KEY, line_model(), start="run.npz")
    with pytest.raises(ValueError, match="2 dimensions, but this one has 6"):
        jn.run(KEY, regression(50)[0], start=line_result)
    with pytest.raises(ValueError, match="refine=True"):
        jn.run(KEY, line_model(), start=line_result, sampler=jn.RadFriends())
    with pytest.warns(jn.RunWarning, match="begins afresh") as caught:
        result = jn.run(KEY, line_model(), start=replace(line_result, _trail=None))
    assert_right(result, line_log_z())
    assert caught[0].filename == __file__


@pytest.mark.parametrize("model", [line_model(), numpy_line_model()], ids=["jax", "numpy"])
def test_a_checkpoint_is_read_without_its_model(model, tmp_path):
    path = tmp_path / "run.npz"
    with pytest.warns(jn.RunWarning, match="budget"):
        stopped = jn.run(KEY, model, checkpoint=path, max_evals=3000)
    so_far = jn.load(path)
    assert so_far.status == jn.Status.MAX_EVALS and so_far.num_evals == stopped.num_evals - 64
    used = [jax.tree.map(lambda x, r=r: x[: r.num_samples], r.samples) for r in (so_far, stopped)]
    assert_same(*used)
    jn.run(KEY, model, checkpoint=path)
    assert_right(jn.load(path), line_log_z(), most_error=0.01)
    means = np.hstack(jax.tree.leaves(jn.load(path).expectation()))
    np.testing.assert_allclose(means, line_posterior()[0], atol=0.02)
