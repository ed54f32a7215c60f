"""A run as a JAX function."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, Y, assert_right, assert_same, last_state, line_log_z, line_model
from hypothesis import given
from hypothesis import strategies as st

import jaxnest as jn
from jaxnest.drivers import host
from jaxnest.numerics import sums

SCATTER_ADD = r"stablehlo.scatter.*\n.*\n.*stablehlo.add.*<f\d+>"


def test_one_key_gives_one_result(line_result):
    assert_same(jn.run(KEY, line_model()), line_result)
    assert jn.run(jax.random.fold_in(KEY, 1), line_model()).log_z != line_result.log_z


@pytest.mark.filterwarnings("ignore:The check of:jaxnest.RunWarning")
def test_new_data_and_goals_compile_nothing(caplog):
    # A check that fails by chance would add live points, and that rightly compiles.
    run = partial(jn.run, KEY, num_live=400)
    run(line_model())  # not the shared result: other tests may have cleared its code
    with jax.log_compiles():
        result = run(line_model(Y + 1, scale=3.0), tolerance=0.02, max_evals=10**6)
        assert not caplog.records
        jax.jit(lambda x: x + 1)(1.0)
        assert caplog.records
    assert_right(result, line_log_z(Y + 1, 3.0))


def test_own_loop_gives_the_same_result(line_result):
    model = line_model()
    state, steps = jn.init(KEY, model), 0
    while not state.done:
        state, steps = jn.step(state, model), steps + 1
        if steps == 2:
            assert "RUNNING" in repr(state)
            with pytest.warns(jn.RunWarning, match="not finished"):
                assert not jn.finish(state, model).converged
    assert steps > 5
    assert_same(jn.step(state, model), state)
    assert_same(jn.finish(state, model), line_result)


def test_pauses_change_nothing(line_result, monkeypatch):
    monkeypatch.setattr(host, "_SLICE_SECONDS", 0)
    assert_same(jn.run(KEY, line_model()), line_result)


def test_progress_bar_changes_nothing(line_result, capsys):
    assert_same(jn.run(KEY, line_model(), progress=True), line_result)
    assert re.search(r"evals.*ln Z ≈ -?\d.*efficiency \d", capsys.readouterr().err)
    with pytest.raises(TypeError, match="progress needs a call outside jit"):
        jax.jit(lambda key: jn.run(key, line_model(), progress=True))(KEY)


def test_run_inside_jit_that_traces_none_of_its_arguments():
    model, options = line_model(), {"sampler": jn.Rejection(), "num_live": 50, "tolerance": 0.5}
    inside = jax.jit(lambda offset: jn.run(KEY, model, **options).log_z + offset)(1.0)
    assert inside - 1 == pytest.approx(float(jn.run(KEY, model, **options).log_z), abs=1e-8)


@jax.jit
@jax.vmap
def vmapped_run(key, y, scale):
    return jn.run(key, line_model(y, scale), max_evals=200_000)


@pytest.mark.extended
def test_vmap_over_keys_data_and_priors_agrees_with_single_runs():
    keys, scales = jax.random.split(KEY, 5), np.array([1.0, 2.0, 30.0, -1.0, 2.0])
    data = np.stack([Y, Y + 1, -Y, Y, Y * np.nan])
    results = vmapped_run(keys, data, scales)
    for i in range(3):
        alone = jn.run(keys[i], line_model(data[i], scales[i]), max_evals=200_000)
        assert results.num_evals[i] == alone.num_evals
        assert results.log_z[i] == pytest.approx(float(alone.log_z), abs=1e-6)
        np.testing.assert_allclose(results.samples["slope"][i], alone.samples["slope"], atol=1e-5)
        assert_right(results[i], line_log_z(data[i], scales[i]))
    assert results.status[3:].tolist() == [jn.Status.INVALID_PRIOR, jn.Status.NO_SUPPORT]


@pytest.mark.parametrize(
    ("sampler", "ndim"),
    [
        (None, 2),
        pytest.param(None, 8, marks=pytest.mark.extended),
        (jn.SupFriends(), 8),
        (jn.MultiEllipsoid(), 8),
        (jn.FriendsWalk(), 8),
    ],
)
def test_vmapped_run_lowers_for_cuda(float32, sampler, ndim):
    model = jn.problems.loggamma(ndim).model
    batch = jax.jit(jax.vmap(lambda key: jn.run(key, model, sampler=sampler).log_z))
    text = jax.export.export(batch, platforms=["cuda"])(jax.random.split(KEY, 4)).mlir_module()
    assert not re.search("callback|infeed|outfeed|lapack|xf64", re.sub(r"#loc.*", "", text))
    products = re.findall("stablehlo.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    # XLA turns a scatter of several arrays at once into a loop.
    assert not re.search(r'%\w+:\d+ = "stablehlo.scatter"', text)
    # Floats that a scatter adds to one place are summed in no fixed order.
    assert not re.search(SCATTER_ADD, text)


def test_the_pattern_of_a_scatter_add_finds_one():
    add = jax.jit(lambda values, places: values.at[places].add(values))
    exported = jax.export.export(add, platforms=["cuda"])(np.ones(5, "f4"), np.zeros(5, int))
    assert re.search(SCATTER_ADD, exported.mlir_module())


@pytest.mark.parametrize("shape", [(1,), (64,), (1000, 3)])
def test_the_segment_sums_of_a_gpu_are_right(shape):
    rng = np.random.default_rng(0)
    values, segments = rng.normal(size=shape), rng.geometric(0.3, shape[0]) * 2 - 2
    expected = [values[segments == segment].sum(axis=0) for segment in range(9)]
    found = jax.jit(sums._sorted_and_paired, static_argnums=2)(values, segments, 9)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.extended
def test_num_evals_is_a_true_count_and_batches_stay_small():
    batches = []

    def log_likelihood(u):
        batches.append(len(u))
        return -0.5 * np.sum(((u - 0.5) / 0.02) ** 2, axis=1)

    model = jn.from_numpy(log_likelihood, jn.priors.UnitCube(2), vectorized=True)
    result = jn.run(KEY, model, num_live=96, batch_size=32)
    assert result.num_evals == sum(batches)
    assert max(batches) == 32
    assert_right(result, np.log(2 * np.pi * 0.02**2))


@given(st.floats(-1e6, 1e6))
def test_a_constant_shifts_log_z_and_weights_sum_to_one(line_result, offset):
    result = jn.run(KEY, line_model(offset=offset))
    assert result.log_z - offset == pytest.approx(float(line_result.log_z), abs=1e-6)
    assert result.weights.sum() == pytest.approx(1)


def test_samples_match_their_log_likelihoods(line_result):
    model = line_model()
    values = jax.vmap(lambda params: model.log_likelihood(params, *model.args))(line_result.samples)
    np.testing.assert_allclose(values, line_result.log_likelihood, rtol=1e-10, atol=1e-10)
    assert np.all(line_result.log_weights[line_result.num_samples :] == -np.inf)


@pytest.mark.parametrize("max_evals", [464, 3000, 9000])
def test_budget_is_kept_and_the_run_can_go_on(line_result, max_evals):
    model, options = line_model(), {"max_evals": max_evals}
    with pytest.warns(jn.RunWarning, match="Raise max_evals"):
        result = jn.run(KEY, model, **options)
    assert result.status == jn.Status.MAX_EVALS and result.num_evals <= max_evals
    state = last_state(model, **options)
    assert_same(jn.resume(state, model, max_evals=10**6), line_result)
    assert state.status == jn.Status.MAX_EVALS


def test_full_storage_is_reported_and_can_grow(line_result):
    model = line_model()
    state = last_state(model, max_samples=3000)
    with pytest.warns(jn.RunWarning, match="Raise max_samples"):
        assert jn.finish(state, model).status == jn.Status.MAX_SAMPLES
    room = jn.init(KEY, model).settings.max_samples
    assert_same(jn.resume(state, model, max_samples=room), line_result)


def test_a_target_beyond_the_budget_is_not_convergence():
    with pytest.warns(jn.RunWarning, match="budget"):
        result = jn.run(KEY, line_model(), target_error=1e-4, max_evals=50_000)
    assert not result.converged
    assert abs(result.log_z - line_log_z()) < 4.5 * result.log_z_err < 0.03


def test_every_status_has_its_own_sentence():
    assert len({status.message for status in jn.Status}) == len(jn.Status)


def test_own_sampler_with_a_wrong_shape_is_told_so():
    class Short(jn.Sampler):
        def propose(self, key, state, live, size):
            return state, jn.Proposal(jnp.zeros((3, 2)))

    with pytest.raises(TypeError, match=r"points of shape \(400, 2\)"):
        jn.run(KEY, line_model(), sampler=Short())


def test_own_sampler_whose_state_changes_form_is_told_so():
    class Forgetful(jn.Rejection):
        def prepare(self, key, state, live):
            return live.points.mean(axis=0)

    with pytest.raises(TypeError, match="that its init returned"):
        jn.run(KEY, line_model(), sampler=Forgetful())
