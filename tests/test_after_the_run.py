"""Results as people use them, and JAX's own switches."""

from contextlib import ExitStack

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, assert_right, assert_same, line_log_z, line_model, line_posterior
from scipy import stats

import jaxnest as jn


def test_functions_in_numpy_and_python(line_result):
    mean, covariance = line_posterior()
    truth = stats.norm(mean[1], covariance[1, 1] ** 0.5)
    steep = line_result.expectation(lambda p: 1.0 if p["slope"] > truth.median() else 0.0)
    assert steep == pytest.approx(0.5, abs=0.04)
    both = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), line_result)
    derived = both.derive(lambda p: {"angle": np.degrees(np.arctan(float(p["slope"])))})
    expected = np.degrees(np.arctan(both.samples["slope"]))
    np.testing.assert_allclose(derived.samples["angle"], expected)
    with pytest.raises(KeyError, match="slop"):
        line_result.derive(lambda p: p["slop"])


def test_values_that_are_not_finite_are_left_out_and_said_to_be(line_result):
    centre = line_posterior()[0][1]
    derived = line_result.derive(lambda p: {"a": p["intercept"], "b": jnp.log(p["slope"] - centre)})
    summary = derived.summary()
    assert "b is not finite in " in summary and np.isfinite(np.float64(summary.table[2][1:])).all()
    assert len(jn.plot.corner(derived).axes) == 4
    with pytest.raises(ValueError, match="'x' is nowhere finite"):
        jn.plot.corner(line_result.derive(lambda p: p["slope"] * np.inf))


def test_an_integer_is_a_key(line_result):
    assert_same(line_result.resample(np.int64(3), 5), line_result.resample(jax.random.key(3), 5))
    assert_same(jn.run(3, line_model()), jn.run(jax.random.key(3), line_model()))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_names_that_other_libraries_reserve(line_result):
    names = "chain", "chain_", "v_dim_0", "m/s", "weights", "logL", "logL_", "v[0]", "<b>\n"

    def rename(p):
        return {name: p["slope"] + i for i, name in enumerate(names)} | {"v": jnp.zeros(2)}

    result, slope = line_result.derive(rename), float(line_result.expectation()["slope"])
    expected = [0, 0, *(slope + np.arange(len(names)))]
    means = [x.mean(("chain", "draw")) for x in jn.to_arviz(result, 1).posterior.data_vars.values()]
    np.testing.assert_allclose(np.sort(np.hstack(means)), expected, atol=0.02)
    samples = jn.to_anesthetic(result)
    means = [samples[name].mean() for name in samples.columns[: len(expected)]]
    np.testing.assert_allclose(np.sort(means), expected, atol=0.03)
    summary = result.summary()
    assert len(summary.table) == 1 + len(expected) and "'<b>\\n'" in summary
    assert "<b>" not in summary._repr_html_()


def strictest():
    stack = ExitStack()
    for switch in (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.transfer_guard("disallow"),
        jax.disable_jit(),
    ):
        stack.enter_context(switch)
    return stack


def test_switches_change_nothing_and_stay_as_they_were(line_result, tmp_path):
    with strictest():
        result = jn.run(KEY, line_model())
        merged = jn.merge(jn.run_many(KEY, line_model(), 2))
        jn.save(tmp_path / "run.npz", merged)
        text, draws = jn.load(tmp_path / "run.npz").summary(), result.resample(KEY, 3)
        assert jax.config.jax_numpy_rank_promotion == "raise" and jax.config.jax_debug_nans
    assert_same((result, draws), (line_result, line_result.resample(KEY, 3)))
    assert text == merged.summary()


@pytest.mark.slow
def test_other_generators_and_leak_checks():
    options = {"sampler": jn.Rejection(), "num_live": 30, "tolerance": 0.5}
    with jax.default_prng_impl("rbg"), jax.checking_leaks():
        result = jax.jit(lambda key: jn.run(key, line_model(), **options))(jax.random.key(0))
    assert_right(result, line_log_z(), most_error=1)
