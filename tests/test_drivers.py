"""The host driver beside the fused one, its hot loops, and storage that grows."""

import ast
import graphlib
import re
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import (
    KEY,
    CountingSampler,
    Y,
    assert_right,
    assert_same,
    last_state,
    line_log_z,
    line_model,
    numpy_line_model,
)
from jax.scipy.stats import norm

import jaxnest as jn
from jaxnest.core import settings
from jaxnest.drivers import host, hot_loops, many, memory, trips


def assert_same_run(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second)):
        if a.dtype.kind == "i":
            np.testing.assert_array_equal(a, b, strict=True)
        elif a is first.log_weights:
            np.testing.assert_allclose(np.exp(a), np.exp(b), atol=1e-7, strict=True)
        else:  # the final phase draws with the digits of float32
            np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4, strict=True)
    np.testing.assert_allclose(first.log_z, second.log_z, atol=1e-6)


def with_aux(u):
    return jn.problems.loggamma(7).log_likelihood(u), {"sum": u.sum(), "side": u[0] > 0.5}


@pytest.mark.parametrize(
    ("model", "options"),
    [
        pytest.param(
            jn.Model(with_aux, jn.priors.UnitCube(7), has_aux=True),
            {"num_live": 60},
            marks=pytest.mark.slow,
        ),
        (line_model(), {"sampler": CountingSampler(), "num_live": 30, "tolerance": 0.5}),
        pytest.param(
            numpy_line_model(),
            {"sampler": jn.Metropolis(10), "num_live": 30, "round_size": 7},
            marks=pytest.mark.extended,
        ),
    ],
    ids=["regions, steps and stages", "own sampler", "callback"],
)
@pytest.mark.filterwarnings("ignore:The check of")
def test_both_drivers_give_the_same_run(model, options):
    on_host = jn.run(KEY, model, **options)
    assert on_host.converged
    assert_same_run(on_host, jax.jit(lambda key: jn.run(key, model, **options))(KEY))
    with pytest.raises(AssertionError):
        assert_same_run(on_host, jn.run(jax.random.fold_in(KEY, 1), model, **options))


def test_a_run_can_change_its_driver_between_steps():
    model, options = line_model(), {"sampler": jn.Rejection(), "num_live": 30, "tolerance": 0.5}
    state, fused_step = jn.init(KEY, model, **options), jax.jit(jn.step)
    while not state.done:
        state = jn.step(fused_step(state, model), model)
    assert_same_run(jn.finish(state, model), jn.run(KEY, model, **options))


def test_under_a_trace_a_run_is_one_program_without_callbacks():
    def log_z(y):
        return jn.log_evidence(KEY, line_model(y), sampler=jn.Rejection(), num_live=20)

    text = jax.jit(jax.vmap(jax.grad(log_z))).lower(np.stack([Y, Y])).as_text()
    assert "stablehlo.while" in text and not re.search("callback|infeed|outfeed", text)


def test_a_hot_loop_gives_the_same_run_and_no_pause_changes_a_bit_of_it(line_result, monkeypatch):
    monkeypatch.setattr(hot_loops, "_BATCHES_BEFORE_FUSING", 12)
    result = jn.run(KEY, line_model())
    assert_same_run(result, line_result)
    monkeypatch.setattr(host, "_SLICE_SECONDS", 0)
    assert_same(jn.run(KEY, line_model()), result)
    assert_same(jn.finish(last_state(line_model()), line_model()), result)


def terraces(u):
    return -jnp.floor(30 * jnp.linalg.norm(u - 0.5))


def mostly_nan(u):
    return jnp.where(u[0] < 0.02, terraces(u), jnp.nan)


@pytest.mark.parametrize(
    ("tied", "budget"), [(terraces, None), (terraces, 900), (mostly_nan, 9000)]
)
@pytest.mark.filterwarnings("ignore::jaxnest.RunWarning")
def test_batches_that_are_asked_for_ahead_change_no_bit_even_among_ties(tied, budget, monkeypatch):
    model, sizes, serve = jn.Model(tied, jn.priors.UnitCube(2)), [], trips.Trips.serve

    def counted(self, task, *others):
        served = serve(self, task, *others)
        sizes.append((served.tally.num_evals - task.tally.num_evals) // task.evals)
        return served

    monkeypatch.setattr(trips.Trips, "serve", counted)
    options = {"sampler": jn.Rejection(), "num_live": 30, "max_evals": budget}
    ahead = jn.run(KEY, model, **options)
    assert max(sizes) > 2
    monkeypatch.setattr(host, "takes_trips", lambda *_: False)
    assert_same(jn.run(KEY, model, **options), ahead)


@pytest.mark.parametrize("slice_seconds", [60, 0.01])
def test_hardly_a_batch_that_is_started_ahead_goes_to_waste(slice_seconds, monkeypatch):
    started, counted, serve, answer = [], [], trips.Trips.serve, trips.answer

    def slow(*args, **options):
        started.append(1)
        time.sleep(0.006)
        return answer(*args, **options)

    def counting(self, task, *others):
        served = serve(self, task, *others)
        counted.append((served.tally.num_evals - task.tally.num_evals) // task.evals)
        return served

    monkeypatch.setattr(host, "_SLICE_SECONDS", slice_seconds)
    monkeypatch.setattr(trips, "answer", slow)
    monkeypatch.setattr(trips.Trips, "serve", counting)
    model = jn.Model(lambda u: -20 * jnp.sum((u - 0.5) ** 2), jn.priors.UnitCube(2))
    jn.run(KEY, model, sampler=jn.Rejection(), tolerance=0.04)
    assert 30 < sum(counted) <= len(started) <= sum(counted) + 3


@pytest.fixture
def little_room(monkeypatch):
    """The default room then holds one nat, where the line model needs nine."""
    monkeypatch.setattr(settings, "_BASE_NATS", 1)
    monkeypatch.setattr(settings, "_NATS_PER_DIMENSION", 0)


def used(result):
    return jax.tree.map(lambda a: a[: result.num_samples] if a.ndim else a, result)


def test_storage_grows_and_changes_nothing(line_result, little_room, tmp_path):
    model, path = line_model(), tmp_path / "run.npz"
    assert_same(used(jn.run(KEY, model)), used(line_result))
    assert_same(used(jn.finish(last_state(model), model)), used(line_result))
    with pytest.warns(jn.RunWarning, match="budget"):
        jn.run(KEY, model, checkpoint=path, max_evals=7000)
    assert_same(used(jn.run(KEY, model, checkpoint=path)), used(line_result))


@pytest.mark.extended
def test_a_posterior_far_deeper_than_the_default_room():
    model = jn.Model(lambda u: -1e60 * u[0], jn.priors.UnitCube(1))
    assert_right(jn.run(KEY, model, num_live=100), -60 * np.log(10), most_error=0.05)


def test_storage_stops_growing_where_memory_ends(little_room, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 6e6)
    with pytest.warns(jn.RunWarning, match="storage filled up"):
        assert jn.run(KEY, line_model()).status == jn.Status.MAX_SAMPLES


@pytest.mark.parametrize("least_runs_to_fuse", [200, pytest.param(1, marks=pytest.mark.extended)])
def test_runs_of_a_batch_grow_each_as_it_needs(little_room, monkeypatch, least_runs_to_fuse):
    monkeypatch.setattr(many, "_LEAST_RUNS_TO_FUSE", least_runs_to_fuse)
    widths = np.array([10.0, 0.01, 10.0])
    model = jn.Model(lambda x, s: norm.logpdf(x, 0, s), jn.priors.Normal(), (widths,))
    runs = jn.run_many(KEY, model, in_axes=0, sampler=jn.Rejection(), num_live=100, tolerance=0.6)
    assert_right(runs, norm.logpdf(0, 0, jnp.hypot(1, widths)))
    np.testing.assert_allclose(runs.weights.sum(axis=1), 1)
    assert runs.num_samples[1] > 2 * runs.num_samples[0]


@pytest.mark.slow
def test_a_batch_in_one_program_for_each_run_is_the_same(monkeypatch):
    options = {"sampler": jn.Rejection(), "num_live": 30, "tolerance": 0.5}
    on_host = jn.run_many(KEY, line_model(), 3, **options)
    monkeypatch.setattr(many, "_LEAST_RUNS_TO_FUSE", 1)
    monkeypatch.setattr(many, "_EVALS_BETWEEN_PAUSES", 500)
    assert_same_run(on_host, jn.run_many(KEY, line_model(), 3, **options))
    assert_right(on_host, line_log_z(), most_error=1)


def test_pauses_waste_no_evaluation(line_result, monkeypatch):
    counts, evaluate = [], jn.model.evaluation.TracedModel.log_likelihoods

    def counted(self, points, spread):
        counts.append(len(points))
        return evaluate(self, points, spread)

    monkeypatch.setattr(jn.model.evaluation.TracedModel, "log_likelihoods", counted)
    monkeypatch.setattr(host, "_SLICE_SECONDS", 1e-3)
    assert jn.run(KEY, line_model()).num_evals == sum(counts) + settings.NUM_PROBES


def test_devices_get_the_same_batches_whatever_the_clock(monkeypatch):
    """Each process of a run has its own clock, and all must join in every batch."""
    batches, evaluate = [], jn.model.evaluation.TracedModel.log_likelihoods

    def noted(self, points, spread):
        batches.append(np.array(points))
        return evaluate(self, points, spread)

    def batches_with_pauses_after(seconds):
        batches.clear()
        monkeypatch.setattr(host, "_SLICE_SECONDS", seconds)
        jn.run(KEY, line_model(), devices=jax.devices())
        return np.concatenate(batches)

    monkeypatch.setattr(jn.model.evaluation.TracedModel, "log_likelihoods", noted)
    monkeypatch.setattr(trips, "_LUCKIEST", 0.1)  # so that a batch started ahead is often spare
    batches_with_pauses_after(60)  # its rehearsal adds batches
    np.testing.assert_array_equal(batches_with_pauses_after(0), batches_with_pauses_after(60))


LAYERS = [
    ["numerics"],
    ["geometry"],
    ["model"],
    ["samplers", "priors"],
    ["results"],
    ["core"],
    ["storage"],
    ["drivers"],
    ["plot", "interop", "diagnostics", "problems"],
    ["__init__", "__main__"],
]


def test_imports_point_down_and_form_no_cycle():
    root = Path(jn.__file__).parent
    names = {
        path: ".".join(path.relative_to(root).with_suffix("").parts) for path in root.rglob("*.py")
    }
    graph = {name: set() for name in names.values()}
    for path, name in names.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxnest"):
                module = node.module.removeprefix("jaxnest").lstrip(".")
                for alias in node.names:
                    inner = f"{module}.{alias.name}".lstrip(".")
                    options = inner, f"{inner}.__init__", module, f"{module}.__init__"
                    graph[name].add(next(option for option in options if option in graph))
    graphlib.TopologicalSorter(graph).prepare()
    level = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    for name, imported in graph.items():
        layer, others = name.partition(".")[0], {other.partition(".")[0] for other in imported}
        assert all(level[other] <= level[layer] for other in others), name
        assert layer != "core" or "model" not in others, name
