"""Saving, loading, and runs that are interrupted."""

import json
import shutil
import signal
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import (
    KEY,
    SAVED_KEY,
    SAVED_RUNS,
    SMALL,
    Y,
    assert_right,
    assert_same,
    line_log_z,
    line_model,
    sharp_share_model,
    start_python,
)
from scipy import integrate, stats

import jaxnest as jn
from jaxnest.storage import members

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def checkpoint(tmp_path):
    """Of a run that has hit its budget."""
    path = tmp_path / "run.npz"
    with pytest.warns(jn.RunWarning):
        jn.run(KEY, line_model(), checkpoint=path, max_evals=5000)
    return path


class Pair(NamedTuple):
    left: jax.Array
    right: jax.Array


def test_result_round_trip(line_result, tmp_path):
    result = line_result.derive(
        lambda p: {"a/b": [p["slope"], (p["slope"] > 1, None)], "c": {3: p}}
    )
    jn.save(tmp_path / "result", result)
    assert_same(jn.load(tmp_path / "result"), result)
    assert [path.name for path in tmp_path.iterdir()] == ["result"]
    jn.save(tmp_path / "result", line_result.derive(lambda p: Pair(p["slope"], p["intercept"])))
    np.testing.assert_array_equal(
        jn.load(tmp_path / "result").samples.left, line_result.samples["slope"]
    )


def test_float64_result_keeps_its_digits_in_float32_mode(line_result, tmp_path):
    jn.save(tmp_path / "result", line_result)
    with jax.enable_x64(False):
        loaded = jn.load(tmp_path / "result")
        assert loaded.summary() == line_result.summary()
    assert_same(loaded, line_result)


def test_state_round_trip(tmp_path):
    state = jn.init(KEY, line_model())
    jn.save(tmp_path / "state", state)
    assert_same(jn.load(tmp_path / "state", line_model()), state)
    with pytest.raises(TypeError, match="Pass its model"):
        jn.load(tmp_path / "state")
    with pytest.raises(ValueError, match="other log-likelihoods"):
        jn.load(tmp_path / "state", line_model(Y + 1))


def test_checkpoint_continues_with_a_larger_budget(line_result, checkpoint):
    assert 4000 < jn.load(checkpoint, line_model()).num_evals < 5000
    for _ in range(2):
        assert_same(jn.run(KEY, line_model(), checkpoint=checkpoint), line_result)


def other_likelihood(params, y, offset):
    return -jnp.sum((y - params["slope"]) ** 2) + offset


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": line_model(Y + 1e-9)}, "its data"),
        ({"model": line_model(scale=3.0)}, "its prior"),
        (
            {"model": jn.Model(other_likelihood, line_model().prior, (Y, 0.0))},
            "other log-likelihoods",
        ),
        ({"model": jn.problems.loggamma(3).model}, "number of parameters"),
        ({"key": jax.random.fold_in(KEY, 1)}, "another key"),
        ({"num_live": 500}, "num_live is 400, not 500"),
        ({"tolerance": 0.1}, "tolerance"),
        ({"sampler": jn.Slice()}, "its sampler is Auto"),
    ],
)
def test_checkpoint_of_another_run_is_refused_and_kept(checkpoint, change, message):
    before = checkpoint.read_bytes()
    with pytest.raises(ValueError, match=f"belongs to another run.*{message}"):
        jn.run(**{"key": KEY, "model": line_model(), "checkpoint": checkpoint} | change)
    assert checkpoint.read_bytes() == before


def test_checkpoint_in_another_precision(checkpoint):
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        jn.run(KEY, line_model(), checkpoint=checkpoint)


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b"notes",
        lambda b: b[: len(b) // 2],
        lambda b: b[:9000] + b"\xff" * 8 + b[9008:],
    ],
)
def test_damaged_file_is_refused_and_kept(checkpoint, damage):
    damaged = damage(checkpoint.read_bytes())
    checkpoint.write_bytes(damaged)
    with pytest.raises(ValueError, match="damaged or is not a jaxnest file"):
        jn.run(KEY, line_model(), checkpoint=checkpoint)
    assert checkpoint.read_bytes() == damaged


def test_newer_format_and_missing_folder(tmp_path):
    np.savez(tmp_path / "new.npz", header=json.dumps({"format": "jaxnest", "version": 3}))
    with pytest.raises(ValueError, match=r"version 3.*Upgrade jaxnest"):
        jn.load(tmp_path / "new.npz")
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        jn.run(KEY, line_model(), checkpoint=tmp_path / "missing" / "run.npz")


def test_format_1_still_opens():
    result = jn.load(FIXTURES / "result-format-1.npz")
    assert_right(result, line_log_z())
    assert result.weights.sum() == pytest.approx(1)
    assert set(result.samples) == {"intercept", "slope"}
    state = jn.load(FIXTURES / "state-format-1.npz", line_model())
    assert state.status == jn.Status.MAX_EVALS
    assert_right(jn.resume(state, line_model(), max_evals=10**6), line_log_z())


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", SAVED_RUNS)
@pytest.mark.filterwarnings("ignore:The check of")
@pytest.mark.extended
def test_checkpoints_of_every_format_open_whole_and_resume(name, version, tmp_path):
    (x64, model, options, budget), path = SAVED_RUNS[name], tmp_path / "run.npz"
    shutil.copy(FIXTURES / f"{name}-format-{version}.npz", path)
    with jax.enable_x64(x64):
        state = jn.load(path, model, sampler=options.get("sampler"))
        if version == 1:
            with np.load(path) as archive:
                leaves = {
                    jax.tree_util.keystr(keys, simple=True, separator="."): leaf
                    for keys, leaf in jax.tree.leaves_with_path(state)
                }
                leaves["refinement.seam"] = leaves.get("refinement.seam.offset")
                # A built-in sampler's scratch is made anew, and with it the round under way.
                anew = ("header",) if name == "own-sampler" else ("header", "sampler_", "pending.")
                for member in (member for member in archive if not member.startswith(anew)):
                    leaf = leaves.get(member, leaves.get(member.replace(".", ".slots.")))
                    leaf = leaf[1::2] if "excess" in member and "rank" not in member else leaf
                    np.testing.assert_array_equal(leaf, archive[member], strict=True)
        assert state.status == jn.Status.MAX_EVALS
        result = jn.run(SAVED_KEY, model, checkpoint=path, **options)
    assert result.num_evals > budget
    assert_right(result, line_log_z())


@pytest.mark.filterwarnings("ignore:The check of")
@pytest.mark.extended
def test_format_1_resumes_though_its_quantiles_were_coarser(tmp_path):
    path = shutil.copy(FIXTURES / "share-format-1.npz", tmp_path)
    log_z = np.log(
        integrate.quad(
            lambda x: stats.beta.pdf(x, 50, 200) * stats.norm.pdf(x, 0.2, 1e-3), 0.19, 0.21
        )[0]
    )
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match="other log-likelihoods"):
            jn.load(path, sharp_share_model(centre=0.2005))
        assert_right(jn.run(SAVED_KEY, sharp_share_model(), checkpoint=path, **SMALL), log_z)


@pytest.mark.parametrize("version", [1, 2])
def test_batches_of_every_format_open_whole(version):
    runs = jn.load(path := FIXTURES / f"batch-format-{version}.npz")
    assert_right(runs, line_log_z())
    with np.load(path) as archive:
        saved = [archive[name].tobytes() for name in archive if name != "header"]
    assert not Counter(saved) - Counter(np.asarray(x).tobytes() for x in jax.tree.leaves(runs))


@pytest.mark.parametrize("name", ["final-phase", "walk"])
@pytest.mark.filterwarnings("ignore:The check of")
@pytest.mark.extended
def test_a_checkpoint_outlives_the_layout_of_its_scratch(name, monkeypatch):
    monkeypatch.setattr(members, "SCRATCH_LAYOUTS", dict.fromkeys(members.SCRATCH_LAYOUTS, 99))
    x64, model, _, _ = SAVED_RUNS[name]
    with jax.enable_x64(x64):
        state = jn.load(FIXTURES / f"{name}-format-2.npz", model)
        assert not state.pending.filled and not (
            state.refinement and state.refinement.stage_is_open
        )
        assert_right(jn.resume(state, model, max_evals=10**6), line_log_z())


KILLED_RUN = """
import os, signal, sys
import numpy as np
import jaxnest as jn
from cases import KEY, SAVED_KEY, SAVED_RUNS, line_model
from jaxnest.drivers import checkpoints, host

path, fatal_save, during = sys.argv[1], int(sys.argv[2]), sys.argv[3] == "True"
host._SLICE_SECONDS, checkpoints._CHECKPOINT_SECONDS, checkpoints._CHECKPOINT_SHARE = 0, 0, 1e9
savez, saves = np.savez, 0

def dying_savez(file, **arrays):
    global saves
    saves += 1
    if saves == fatal_save:
        if during:
            savez(file, **arrays)
            file.truncate(file.tell() // 2)
        os.kill(os.getpid(), signal.SIGKILL)
    savez(file, **arrays)

np.savez = dying_savez
jn.run(KEY, line_model(), checkpoint=path)
"""


@pytest.mark.slow
def test_sigkill_resumes_bit_for_bit(line_result, tmp_path):
    path, positions = tmp_path / "run.npz", []
    for fatal_save, during in ((4, False), (14, True), (20, True)):
        with start_python(KILLED_RUN, path, fatal_save, during) as process:
            assert process.wait() == -signal.SIGKILL
        positions.append(int(jn.load(path, line_model()).num_evals))
    assert 400 < positions[0] < positions[1] < positions[2] < line_result.num_evals
    assert_same(jn.run(KEY, line_model(), checkpoint=path), line_result)
    assert list(tmp_path.iterdir()) == [path]


ENDLESS_RUN = """
import signal, sys
import jaxnest as jn
from cases import KEY, SAVED_KEY, SAVED_RUNS, line_model

signal.signal(signal.SIGINT, signal.default_int_handler)
jn.run(KEY, line_model())
options = {"target_error": 1e-7, "max_evals": 2e9}
try:
    print("started", flush=True)
    if sys.argv[1] == "many":
        jn.run_many(KEY, line_model(), 4, **options)
    jn.run(KEY, line_model(), **options)
except KeyboardInterrupt:
    sys.exit(42)
"""


@pytest.mark.parametrize("how", ["one", pytest.param("many", marks=pytest.mark.slow)])
@pytest.mark.extended
def test_ctrl_c_stops_a_run_that_would_take_many_minutes(line_result, how):
    with start_python(ENDLESS_RUN, how) as process:
        try:
            assert process.stdout.readline() == "started\n"
            time.sleep(2)
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=60) == 42
        finally:
            process.kill()
