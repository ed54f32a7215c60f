"""run_many over data, cores, devices and processes."""

import json
import socket
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import (
    KEY,
    Y,
    assert_right,
    assert_same,
    line_log_likelihood,
    line_log_z,
    line_model,
    start_python,
)

import jaxnest as jn
from jaxnest.core.settings import configure
from jaxnest.drivers import collect, fused, many, memory, sharded
from jaxnest.drivers.dispatch import read_model
from jaxnest.model.evaluation import TracedModel
from jaxnest.numerics.staging import to_host

DATA = Y + np.linspace(-3, 3, 5)[:, None]
CHEAP = {"sampler": jn.Rejection(), "num_live": 20, "tolerance": 0.2, "max_evals": 10**7}


def test_run_i_is_the_run_of_key_i(capsys):
    runs = jn.run_many(KEY, line_model(), 5, progress=True)
    assert "5/5" in capsys.readouterr().err
    for index, key in enumerate(jax.random.split(KEY, 5)):
        assert_same(runs[index], jn.run(key, line_model()))


def test_one_evidence_for_each_data_set():
    runs = jn.run_many(KEY, line_model(DATA.T), in_axes=(1, None), target_error=3e-4)
    assert_right(runs, line_log_z(DATA), most_error=3e-4)


def test_a_failed_run_spares_the_others():
    data = DATA.copy()
    data[2] = np.nan
    with pytest.warns(jn.RunWarning, match="1 of 5 runs: Within the budget"):
        runs = jn.run_many(
            KEY, line_model(data), in_axes=(0, None), max_evals=10**5, target_error=5e-4
        )
    healthy = np.array([0, 1, 3, 4])
    assert_right(runs[healthy], line_log_z(DATA[healthy]), most_error=5e-4)


def test_large_batches_drop_only_padding(monkeypatch):
    # Each data set lies deeper in the prior's tail than the last, so the batch must widen.
    model = line_model(Y + np.linspace(0, 9, 5)[:, None])
    whole = jn.run_many(KEY, model, in_axes=(0, None))
    monkeypatch.setattr(collect, "_TRIM_ABOVE_BYTES", 0)
    trimmed = jn.run_many(KEY, model, in_axes=(0, None))
    width = trimmed.log_weights.shape[1]
    assert (
        1.2 * whole.num_samples[0] < whole.num_samples.max() <= width < whole.log_weights.shape[1]
    )
    whole = replace(whole, _trail=None)
    assert_same(trimmed, jax.tree.map(lambda a: a[:, :width] if a.ndim > 1 else a, whole))


@pytest.mark.extended
def test_a_run_that_added_live_points_does_not_widen_a_batch_beyond_the_memory(
    monkeypatch, line_result
):
    usual, long = to_host((line_result, jn.run(KEY, line_model(), num_live=1600)))

    def gather(most_bytes):
        runs = [(run, len(run.log_weights)) for run in (usual, long)]
        return collect.collect(runs, 2, 400, most_bytes / collect._SHARE_FOR_LONG_RUNS)

    monkeypatch.setattr(collect, "_TRIM_ABOVE_BYTES", 0)
    assert gather(np.inf).num_samples[1] == long.num_samples
    batch = gather(sum(leaf.nbytes for leaf in jax.tree.leaves(usual)))
    short = batch[1]
    assert batch.log_weights.shape[1] < 0.4 * long.num_samples
    assert batch.num_samples[0] == usual.num_samples
    assert (short.log_z, short.log_z_err) == (long.log_z, long.log_z_err)
    np.testing.assert_allclose([short.weights.sum(), short.ess * np.sum(short.weights**2)], 1)
    for name, mean in long.expectation().items():
        spread = np.sqrt(long.weights @ (long.samples[name] - mean) ** 2)
        offsets = (short.samples[name] - mean) / spread
        assert abs(short.weights @ offsets) < 5 / np.sqrt(short.ess)
        assert abs(short.weights @ offsets**2 - 1) < 10 / np.sqrt(short.ess)
    # These two work out the volumes anew from the live counts.
    assert abs(jn.merge(short).classic_log_z - long.classic_log_z) < 0.02
    assert abs(jn.to_anesthetic(short).logZ() - long.classic_log_z) < 0.02


@pytest.fixture(scope="module")
def on_one_device():
    return jn.run_many(KEY, line_model(DATA), in_axes=(0, None), **CHEAP)


@pytest.mark.slow
def test_inside_jit(on_one_device):
    runs = jax.jit(lambda y: jn.run_many(KEY, line_model(y), in_axes=(0, None), **CHEAP))(DATA)
    np.testing.assert_allclose(runs.log_z, on_one_device.log_z, rtol=1e-12)


@pytest.mark.slow
def test_runs_in_lockstep_come_in_chunks_whose_program_fits(monkeypatch):
    """As on a GPU, here with a first guess that overlooks what the likelihood needs."""

    def hungry(params):
        wave = jnp.sin(params["slope"] * jnp.arange(3000.0))
        return line_log_likelihood(params, Y, 0.0) / 100 + 1e-9 * jnp.cumsum(wave)[::7].sum()

    def spy(compiled, num_runs):
        planned[num_runs] = compiled.memory_analysis().temp_size_in_bytes
        return memory.runs_that_fit_program(compiled, num_runs)

    model, planned, limit = jn.Model(hungry, line_model().prior), {}, 2_000_000
    options = CHEAP | {"max_samples": 400}
    alone = jn.run(jax.random.split(KEY, 40)[-1], model, **options)
    for module in (many, sharded):
        monkeypatch.setattr(module, "in_lockstep", lambda devices: True)
    monkeypatch.setattr(many, "runs_that_fit", lambda *_: 1024)
    monkeypatch.setattr(memory, "available_bytes", lambda: limit)
    monkeypatch.setattr(sharded, "runs_that_fit_program", spy)
    runs = jn.run_many(KEY, model, 40, **options)
    assert planned[40] > limit / 2 > planned[min(planned)]
    assert runs.log_z[-1] == pytest.approx(float(alone.log_z), abs=1e-9)


def test_the_first_guess_of_a_chunk_counts_a_likelihood_that_is_small_alone(monkeypatch):
    def hungry(u):
        return jnp.sort(jnp.sin(u[0] * jnp.arange(20_000.0)))[::7].sum()

    monkeypatch.setattr(TracedModel, "block", lambda self, count: count)
    model = read_model(jn.Model(hungry, jn.priors.UnitCube(2)), ())[0]
    settings, _ = configure(model.traits, {})
    one_array = 8 * 20_000 * settings.refine_batch
    assert 18e9 / 20 < memory.runs_that_fit(model, settings, 1000, 18e9) * one_array < 18e9 / 4


def test_a_heavy_likelihood_is_compiled_to_learn_its_memory_and_then_runs(monkeypatch):
    def hungry(u):
        return -jnp.sum((u - 0.5) ** 2) + 1e-9 * jnp.sin(u[0] * jnp.arange(3000.0)).sum()

    monkeypatch.setattr(memory, "_PLAINLY_SMALL", 0)
    assert jn.init(KEY, jn.Model(hungry, jn.priors.UnitCube(2)), **CHEAP).num_evals > 0


@pytest.mark.extended
def test_many_fused_runs_take_a_heavy_likelihood(monkeypatch):
    def heavy(u):
        return -jnp.sum((u - 0.5) ** 2) + 1e-9 * jnp.sin(u[0] * jnp.arange(100.0)).sum()

    model = jn.Model(heavy, jn.priors.UnitCube(2))
    on_host = jn.run_many(KEY, model, 2, **CHEAP)
    monkeypatch.setattr(many, "_LEAST_RUNS_TO_FUSE", 2)
    np.testing.assert_allclose(jn.run_many(KEY, model, 2, **CHEAP).log_z, on_host.log_z, atol=1e-9)


SHARDED = """
import json, sys, jax
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if len(sys.argv) > 2:
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)
import jaxnest as jn
from cases import KEY, line_model
from test_batches import CHEAP, DATA

# Each process has its own idea of what fits, and of when to pause.
jn.drivers.many.runs_that_fit = lambda *_: 1 + jax.process_index()
jn.drivers.host._SLICE_SECONDS = 60 * jax.process_index()
runs = jn.run_many(KEY, line_model(DATA), in_axes=(0, None), **CHEAP)
one = jn.run(jax.random.split(KEY, 5)[0], line_model(DATA[0]), devices=jax.devices(), **CHEAP)
figures = {"devices": jax.device_count(), "log_z": runs.log_z.tolist()}
figures["one"] = [float(one.log_z), int(one.num_evals)]
print(json.dumps(figures))
"""

UNLIKE_PROCESSES = """
import json, sys, warnings, jax, pytest
address, rank, folder = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2]), sys.argv[3]
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import jaxnest as jn
from cases import KEY, line_model
from test_batches import CHEAP

warnings.simplefilter("ignore", jn.RunWarning)
model, options = line_model(), CHEAP | {"devices": jax.devices()}
own = f"{folder}/{rank}.npz"
if rank == 0:
    jn.run(KEY, model, **CHEAP | {"max_evals": 200, "checkpoint": own})
with pytest.raises(ValueError, match="different states"):
    jn.run(KEY, model, checkpoint=own, **options)
resumed = jn.run(KEY, model, checkpoint=f"{folder}/0.npz", **options)

jn.drivers.memory.available_bytes = lambda: (1e6, 1e12)[rank]
with pytest.raises(MemoryError):
    jn.run(KEY, model, **options | {"num_live": 1000})
with pytest.raises(MemoryError):
    jn.run_many(KEY, model, 1000, **CHEAP)
print(json.dumps(float(resumed.log_z)))
"""


def figures_of(process):
    try:
        output = process.communicate(timeout=300)[0]
    finally:
        process.kill()
    assert process.returncode == 0
    return json.loads(output.splitlines()[-1])


@pytest.mark.slow
def test_several_devices_give_the_same_results(on_one_device):
    figures = figures_of(start_python(SHARDED, 4))
    assert figures["devices"] == 4
    np.testing.assert_allclose(figures["log_z"], on_one_device.log_z, rtol=1e-12)
    assert figures["one"] == pytest.approx(
        [float(on_one_device.log_z[0]), int(on_one_device.num_evals[0])]
    )


def figures_of_two(start):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    processes = [start(port, rank) for rank in range(2)]
    try:
        return list(map(figures_of, processes))
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_two_processes_give_the_same_results(on_one_device):
    for figures in figures_of_two(lambda *place: start_python(SHARDED, 1, *place)):
        assert figures["devices"] == 2
        np.testing.assert_allclose(figures["log_z"], on_one_device.log_z, rtol=1e-12)
        assert figures["one"] == pytest.approx(
            [float(on_one_device.log_z[0]), int(on_one_device.num_evals[0])]
        )


@pytest.mark.slow
def test_processes_with_unlike_checkpoints_or_memory_decide_alike(tmp_path):
    resumed = figures_of_two(lambda *place: start_python(UNLIKE_PROCESSES, *place, tmp_path))
    assert resumed == pytest.approx([float(jn.run(KEY, line_model(), **CHEAP).log_z)] * 2)


@pytest.mark.slow
def test_lockstep_batching_as_on_a_gpu_agrees_with_single_runs(monkeypatch):
    def log_z(key, y):
        model = jn.Model(lambda params: line_log_likelihood(params, y, 0.0), line_model().prior)
        return jn.run(key, model).log_z

    monkeypatch.setattr(fused, "in_turn_on_cpu", lambda fn: fn)
    keys = jax.random.split(KEY, len(DATA))
    alone = [jn.run(key, line_model(y)).log_z for key, y in zip(keys, DATA)]
    np.testing.assert_allclose(jax.jit(jax.vmap(log_z))(keys, DATA), alone, atol=1e-6)
