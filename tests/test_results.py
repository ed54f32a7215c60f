"""Summaries, checks, merging and comparison."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, UNLIKELY, BoxSampler, assert_right, line_log_z, line_model, line_posterior
from scipy import stats

import jaxnest as jn

MEAN, COVARIANCE = line_posterior()
SLOPE = stats.norm(MEAN[1], COVARIANCE[1, 1] ** 0.5)


@pytest.fixture(scope="module")
def runs():
    return jn.run_many(KEY, line_model(), 10)


def test_summary(line_result):
    lines = line_result.summary().splitlines()
    digits = 1 - int(np.floor(np.log10(line_result.log_z_err)))  # two of the error's
    rounded = f"{line_result.log_z:.{digits}f}"
    assert rounded in lines[0] and rounded in repr(line_result)
    assert sum(line.startswith("Check of") for line in lines) == 3
    name, *figures = lines[-1].split()
    expected = [SLOPE.mean(), SLOPE.std(), *SLOPE.ppf([0.05, 0.5, 0.95])]
    assert name == "slope"
    np.testing.assert_allclose(list(map(float, figures)), expected, atol=0.03)


def test_names_stay_text_in_html(line_result):
    page = line_result.derive(lambda p: {"<b>$x$": p["slope"]})._repr_html_()
    assert "<td>&lt;b&gt;$x$</td>" in page and "<b>" not in page


def test_resample(line_result):
    draws = line_result.resample(KEY, 400)["slope"]
    assert draws.shape == (400,)
    assert stats.kstest(draws, SLOPE.cdf).pvalue > UNLIKELY
    assert stats.ks_2samp(abs(draws[:200] - MEAN[1]), abs(draws[200:] - MEAN[1])).pvalue > UNLIKELY


def test_expectations_and_derived_quantities(line_result):
    # Far from the posterior the slope is negative, and its logarithm NaN.
    mean_log = line_result.expectation(lambda p: jnp.log(p["slope"]))
    assert mean_log == pytest.approx(SLOPE.expect(np.log, lb=0.1), abs=0.01)
    ends = line_result.derive(lambda p: p["intercept"] + 2 * p["slope"])
    assert ends.expectation() == pytest.approx(MEAN @ [1, 2], abs=0.015)


def test_batches_of_results(runs):
    assert runs.resample(KEY, 7)["slope"].shape == (10, 7)
    np.testing.assert_allclose(runs.expectation()["slope"], MEAN[1], atol=0.015)
    assert "10 runs" in repr(runs) and "10 of 10 runs: The run converged" in runs.summary()
    assert [run.log_z for run in runs] == runs.log_z.tolist()


def steep_pyramid(u):
    return -jnp.max(jnp.abs(u - 0.5)) * 1e4


class ScaledBox(BoxSampler):
    def propose(self, key, state, live, size):
        return super().propose(key, state, replace(live, threshold=live.threshold / 1e4), size)


def test_rank_and_volume_checks_fire_on_a_region_that_is_too_small():
    model = jn.Model(steep_pyramid, jn.priors.UnitCube(3))
    with pytest.warns(jn.RunWarning, match="insertion ranks failed.*volumes failed"):
        result = jn.run(KEY, model, sampler=ScaledBox(0.7, states_volume=True))
    assert result.checks.insertion_p < 1e-10 and result.checks.volume_p < 1e-10
    assert result.summary().count("FAILED") == 2 and "FAILED" in repr(result)


class OverstatedVolume(ScaledBox):
    """Reports too few draws, so that a handful of early samples takes all the weight."""

    def propose(self, key, state, live, size):
        state, proposal = super().propose(key, state, live, size)
        return state, proposal._replace(log_volume=jnp.where(live.threshold > -500, -600.0, 0.0))


def test_weight_check_fires_on_a_wrong_density():
    model = jn.Model(steep_pyramid, jn.priors.UnitCube(3))
    with pytest.warns(jn.RunWarning, match="weights failed"):
        result = jn.run(KEY, model, sampler=OverstatedVolume(), num_live=400)
    assert "A few samples carry much" in result.summary()


@pytest.mark.parametrize(("widest", "power"), [(0.019, 0), (0.05, -2)])
def test_merge_counts_like_error_bars_alike_and_others_by_inverse_variance(runs, widest, power):
    errors = np.linspace(0.01, widest, 10)
    merged = jn.merge(replace(runs, log_z_err=jnp.array(errors)))
    shares = errors**power / sum(errors**power)
    assert merged.log_z == pytest.approx(float(shares @ runs.log_z), abs=1e-9)
    assert merged.log_z_err == pytest.approx(np.linalg.norm(shares * errors))


def test_merge_pools_runs(runs):
    merged = jn.merge(runs)
    assert_right(merged, line_log_z(), most_error=float(runs.log_z_err.max()) / 3)
    assert merged.checks.scatter_p > UNLIKELY and "scatter of runs" in merged.summary()
    merged = jn.merge(replace(runs, log_z_err=jnp.full(10, runs.log_z_err.max())))
    assert merged.weights.sum() == pytest.approx(1)
    assert merged.ess > 9 * runs.ess.min() and merged.num_evals == runs.num_evals.sum()
    # Merging weighs each run by its live count, which makes them differ by a quarter of the error.
    assert abs(merged.classic_log_z - runs.classic_log_z.mean()) < merged.classic_log_z_err
    assert merged.classic_log_z_err == pytest.approx(
        float(runs.classic_log_z_err.mean()) / 10**0.5, rel=0.1
    )


def test_merge_of_unlike_runs(runs):
    other = jn.run(jax.random.fold_in(KEY, 99), line_model(), sampler=jn.Rejection(), num_live=50)
    with pytest.warns(jn.RunWarning):
        short = jn.run(jax.random.fold_in(KEY, 98), line_model(), max_evals=3000)
    with pytest.warns(jn.RunWarning, match="1 of 4 runs were cut short"):
        merged = jn.merge(runs[:2], [other, short])
    assert_right(merged, line_log_z(), most_error=0.004)
    nested = np.asarray(merged.live_counts) > 0
    values, births = merged.log_likelihood[nested], np.sort(merged.birth_log_likelihood[nested])
    alive = np.searchsorted(births, values) - np.arange(len(values))
    np.testing.assert_array_equal(merged.live_counts[nested], alive)


def test_merge_flags_scatter_and_refuses_repeats(runs):
    spread = replace(runs, log_z=runs.log_z + 0.1 * jnp.arange(10))
    with pytest.warns(jn.RunWarning, match="differ by more than their error bars"):
        assert jn.merge(spread).log_z_err == pytest.approx(stats.sem(spread.log_z), rel=0.25)
    with pytest.raises(ValueError, match="occurs twice"):
        jn.merge(runs, runs[0])
    with pytest.raises(ValueError, match="different parameters"):
        jn.merge(runs[0], runs[1].derive(lambda p: p["slope"]))


def test_compare(line_result):
    wide = jn.run(jax.random.fold_in(KEY, 1), line_model(scale=20.0))
    table = jn.compare({"wide": wide, "narrow": line_result})
    factor = float(line_log_z(scale=20.0) - line_log_z())
    assert list(table.probability) == ["narrow", "wide"]
    assert abs(table.log_bayes_factor["wide"] - factor) < 4.5 * table.log_bayes_factor_err["wide"]
    assert table.probability["wide"] == pytest.approx(1 / (1 + np.exp(-factor)), rel=0.03)
    odds = {"wide": np.exp(-factor), "narrow": 1}
    even = jn.compare({"wide": wide, "narrow": line_result}, odds)
    assert even.probability["wide"] == pytest.approx(0.5, abs=0.01)
    assert "ln Bayes factor" in repr(table) and "<table>" in table._repr_html_()
    with pytest.raises(ValueError, match="'wide' did not converge"):
        jn.compare({"wide": replace(wide, status=jnp.int32(jn.Status.MAX_EVALS))})
