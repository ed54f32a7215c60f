"""A dear likelihood in blocks of points, and on several cores."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, assert_right, assert_same

import jaxnest as jn
from jaxnest.core import teams
from jaxnest.drivers import host, hot_loops, threads
from jaxnest.drivers.dispatch import read_model
from jaxnest.model.evaluation import Spread, TracedModel

TIMES = np.linspace(0, 5, 700)
WIDTH = 0.03


def dear(u, times):
    """A Gaussian, by way of many sines."""
    one = jnp.mean(jnp.sin(u[0] * times) ** 2 + jnp.cos(u[0] * times) ** 2)
    return -one * jnp.sum((u - 0.5) ** 2) / (2 * WIDTH**2)


MODEL = jn.Model(dear, jn.priors.UnitCube(2), (TIMES,))


def test_the_cores_share_the_work_and_change_no_number(monkeypatch):
    def noting_thread(*args):
        seen.add(threading.get_ident())
        return plain(*args)

    plain, results, counts = TracedModel.log_likelihoods, [], []
    monkeypatch.setattr(TracedModel, "log_likelihoods", noting_thread)
    for cores in (1, 3):
        seen = set()
        monkeypatch.setattr(threads, "num_cores", lambda cores=cores: cores)
        results.append(jn.run(KEY, MODEL))
        counts.append(len(seen))
    assert counts[0] == 1 < counts[1]
    assert_same(*results)
    assert_right(results[0], np.log(2 * np.pi * WIDTH**2))


@pytest.mark.parametrize(("count", "batch_size"), [(1, None), (203, None), (203, 7), (203, 1)])
def test_blocks_and_threads_keep_each_point_in_its_row(monkeypatch, count, batch_size):
    monkeypatch.setattr(threads, "num_cores", lambda: 4)
    model, points = read_model(MODEL, ())[0], np.random.default_rng(0).random((count, 2))
    expected = -np.sum((points - 0.5) ** 2, axis=1) / (2 * WIDTH**2), (0.5 - points) / WIDTH**2
    assert model.block(count) < 10
    for evaluator in (model, threads.InThreads(model)):
        found = evaluator.with_gradients(points, Spread(batch_size=batch_size))
        for one, other in zip(found, expected):
            np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("share", [0, 0.03, 0.6])
def test_padding_is_skipped_and_changes_no_bit_of_the_rest(monkeypatch, share):
    monkeypatch.setattr(threads, "num_cores", lambda: 4)
    model, rng = read_model(MODEL, ())[0], np.random.default_rng(0)
    points, is_wanted = rng.random((203, 2)), rng.random(203) < share
    marked = np.where(is_wanted[:, None], points, np.nan)
    for evaluator in (model, threads.InThreads(model)):
        whole, found = (evaluator.with_gradients(each, Spread()) for each in (points, marked))
        for one, other in zip(whole, found):
            np.testing.assert_array_equal(one[is_wanted], other[is_wanted])
            assert np.isfinite(other).all()


def test_a_dear_walk_is_right_and_its_likelihood_sees_no_padding(monkeypatch):
    def counting(u, times):
        jax.debug.callback(seen.append, u)
        return dear(u, times)

    seen = []
    monkeypatch.setattr(TracedModel, "calls_out", False)
    model = jn.Model(counting, jn.priors.UnitCube(2), (TIMES,))
    result = jn.run(KEY, model, sampler=jn.Slice(4), num_live=30, batch_size=1)
    jax.effects_barrier()
    assert_right(result, np.log(2 * np.pi * WIDTH**2), most_error=1)
    assert np.isfinite(seen).all() and len(seen) < 0.7 * result.num_evals


def dear_terraces(u, times):
    return jnp.where(u[1] < 0.45, jnp.nan, jnp.floor(dear(u, times) / 4))


@pytest.mark.parametrize("budget", [None, 9000])
@pytest.mark.filterwarnings("ignore::jaxnest.RunWarning")
@pytest.mark.extended
def test_teams_of_chains_give_the_undivided_run_even_among_ties(monkeypatch, budget):
    def noting_teams(task, count):
        counts.add(count)
        return teams.divided(task, count)

    def run():
        state = jn.init(KEY, model, sampler=jn.Slice(6), num_live=150, max_evals=budget)
        while not state.done:
            state = jn.step(state, model)
        return state.tally, state.record, state.pending.filled, jn.finish(state, model)

    model, counts = jn.Model(dear_terraces, jn.priors.UnitCube(2), (TIMES,)), set()
    monkeypatch.setattr(hot_loops, "divided", noting_teams)
    monkeypatch.setattr(threads, "num_cores", lambda: 3)
    in_teams = run()
    monkeypatch.setattr(host, "_SLICE_SECONDS", 0)
    paused = run()
    assert counts == {3}
    monkeypatch.setattr(hot_loops, "has_independent_chains", lambda _: False)
    undivided = run()
    for found in (in_teams, paused):
        jax.tree.map(np.testing.assert_array_equal, found, undivided)


@pytest.mark.parametrize("is_fitted", [False, True])
def test_work_on_the_data_alone_does_not_make_a_point_dear(is_fitted):
    def log_likelihood(u, times):
        covariance = jnp.exp(-jnp.abs(times[:, None] - times)) * (u[1] if is_fitted else 1)
        residuals = times - u[0]
        return -residuals @ jnp.linalg.solve(covariance, residuals) / 2

    model = read_model(jn.Model(log_likelihood, jn.priors.UnitCube(2), (TIMES,)), ())[0]
    assert model.is_heavy
    assert (model.block(400) == 1) if is_fitted else (model.block(400) >= 100)


@pytest.mark.parametrize("share", [0.3, 0.9])
def test_an_interrupted_thread_leaves_a_checkpoint_of_nearly_all_the_work(
    monkeypatch, tmp_path, share
):
    def interrupted(model, points, spread):
        if sum(sizes) > share * whole.num_evals:
            raise KeyboardInterrupt
        sizes.append(np.isfinite(points[:, 0]).sum())
        return plain(model, points, spread)

    plain, sizes, whole = TracedModel.log_likelihoods, [], jn.run(KEY, MODEL)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(TracedModel, "log_likelihoods", interrupted)
        jn.run(KEY, MODEL, checkpoint=tmp_path / "run.npz")
    assert jn.load(tmp_path / "run.npz").num_evals > sum(sizes) - 2500
    assert_same(jn.run(KEY, MODEL, checkpoint=tmp_path / "run.npz"), whole)


def test_a_gpu_gets_the_batch_whole():
    model, points = read_model(MODEL, ())[0], np.zeros((200, 2))
    evaluate = jax.jit(lambda points: model.log_likelihoods(points, Spread()))
    for platform, has_loop in (("cpu", True), ("cuda", False)):
        text = jax.export.export(evaluate, platforms=[platform])(points).mlir_module()
        assert ("stablehlo.while" in text) == has_loop
