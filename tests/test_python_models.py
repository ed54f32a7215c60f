"""Likelihoods in plain Python: their floats, their exceptions and their pools."""

import multiprocessing
import os
import threading
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from cases import (
    KEY,
    Y,
    assert_right,
    assert_same,
    line_log_z,
    numpy_line,
    numpy_line_model,
    numpy_line_prior,
)

import jaxnest as jn

SMALL = {"num_live": 40}
DATE = 2_460_000.0


def near_a_date(t):
    assert t.dtype == np.float64 and not jax.config.jax_enable_x64
    return -0.5 * ((t[0] - DATE - 0.3) / 1e-3) ** 2 - 1e9


@pytest.mark.parametrize(
    "prior", [(lambda u: DATE + u, 1), (jn.priors.Uniform([DATE], DATE + 1),)], ids=["fn", "ours"]
)
@pytest.mark.extended
def test_all_digits_in_float32_mode(float32, prior, tmp_path):
    model, path = jn.from_numpy(near_a_date, *prior), tmp_path / "run.npz"
    with pytest.warns(jn.RunWarning, match="budget"):
        jn.run(KEY, model, checkpoint=path, max_evals=500, **SMALL)
    result = jn.run(KEY, model, checkpoint=path, **SMALL)
    assert_right(result, np.log(1e-3 * (2 * np.pi) ** 0.5) - 1e9, most_error=0.03)
    state = jn.step(jn.init(KEY, model, **SMALL), model)
    assert_same(jn.resume(state, model), result)
    merged = jn.merge(jn.run_many(KEY, model, 2, **SMALL))
    for run in (result, merged):
        assert run.expectation()[0] == pytest.approx(DATE + 0.3, abs=3e-4)
        assert run.resample(KEY, 400).std() == pytest.approx(1e-3, rel=0.3)


@pytest.mark.extended
def test_parameters_keep_their_digits_under_jit(float32):
    model = jn.from_numpy(lambda t: -0.5 * ((t[0] - DATE - 0.3) / 0.05) ** 2, lambda u: DATE + u, 1)
    result = jax.jit(lambda key: jn.run(key, model, sampler=jn.Rejection(), num_live=100))(KEY)
    assert_right(result, np.log(0.05 * (2 * np.pi) ** 0.5), most_error=0.1)


def test_the_likelihood_sees_the_callers_error_settings():
    model = jn.from_numpy(lambda u: np.log(u[0] - 0.5), lambda u: u, 1)
    with np.errstate(invalid="raise"), pytest.raises(FloatingPointError):
        jn.run(KEY, model, **SMALL)


class Diverged(Exception):
    pass


class NeedsArguments(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


def fragile_line(params, y):
    """Near the peak, it fails in the way that a file names."""
    value, switch = numpy_line(params, y), os.environ["SWITCH"]
    if value > -8 and os.path.exists(switch):
        with open(switch) as file:
            how = file.read()
        if how == "die":
            os._exit(3)
        raise Diverged("at the peak") if how == "raise" else NeedsArguments("this", "that")
    return value


def fragile_model(pool=None):
    return jn.from_numpy(fragile_line, numpy_line_prior, 2, args=(Y,), pool=pool)


@pytest.fixture
def switch(tmp_path, monkeypatch):
    monkeypatch.setenv("SWITCH", str(tmp_path / "switch"))
    return tmp_path / "switch"


@pytest.fixture(scope="module")
def without_pool():
    result = jn.run(KEY, numpy_line_model(), **SMALL)
    assert_right(result, line_log_z())
    return result


@pytest.mark.parametrize("threads", [0, 3])
def test_own_exception_arrives_with_its_traceback(switch, threads, tmp_path, without_pool):
    switch.write_text("raise")
    with ThreadPoolExecutor(3) as pool:
        model, path = fragile_model(pool if threads else None), tmp_path / "run.npz"
        for call in (
            lambda: jn.run_many(KEY, model, 2, **SMALL),
            lambda: jn.run(KEY, model, checkpoint=path, **SMALL),
        ):
            with pytest.raises(Diverged, match="at the peak") as caught:
                call()
            assert traceback.extract_tb(caught.tb)[-1].name == "fragile_line"
    switch.unlink()
    assert_same(jn.run(KEY, fragile_model(), checkpoint=path, **SMALL), without_pool)


def test_a_pool_needs_only_map(without_pool):
    class Backwards:
        def map(self, fn, items):
            return reversed([fn(item) for item in reversed(items)])

    assert_same(jn.run(KEY, numpy_line_model(pool=Backwards()), **SMALL), without_pool)
    with pytest.raises(TypeError, match="pool needs a method map"):
        numpy_line_model(pool=8)


def test_all_threads_of_a_pool_work_at_once():
    barrier, met = threading.Barrier(8, timeout=60), set()

    def log_likelihood(params):
        if threading.get_ident() not in met:
            met.add(threading.get_ident())
            barrier.wait()
        return numpy_line(params, Y)

    with ThreadPoolExecutor(8) as pool:
        jn.run(KEY, jn.from_numpy(log_likelihood, numpy_line_prior, 2, pool=pool), **SMALL)
    assert len(met) == 8


SPAWN = multiprocessing.get_context("spawn")


@pytest.mark.parametrize(
    "make_pool",
    [
        pytest.param(lambda: SPAWN.Pool(2), marks=pytest.mark.slow),
        lambda: ProcessPoolExecutor(2, SPAWN),
    ],
    ids=["multiprocessing", "futures"],
)
@pytest.mark.extended
def test_processes(make_pool, switch, tmp_path, without_pool):
    path = tmp_path / "run.npz"
    with make_pool() as pool:
        model = fragile_model(pool)
        assert_same(jn.run(KEY, model, **SMALL), without_pool)
        for how, error, message in (
            ("raise", Diverged, "at the peak"),
            ("raise oddly", RuntimeError, "(?s)fragile_line.*NeedsArguments: this and that"),
            ("die", RuntimeError, "died with exit code 3|terminated abruptly"),
        ):
            switch.write_text(how)
            with pytest.raises(error, match=message):
                jn.run(KEY, model, checkpoint=path, **SMALL)
    switch.unlink()
    assert_same(jn.run(KEY, fragile_model(), checkpoint=path, **SMALL), without_pool)


@pytest.mark.parametrize("way", [lambda run: run, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_padding_never_reaches_the_likelihood(way):
    seen = []

    def noted(params, y):
        seen.append(params.tobytes())
        return numpy_line(params, y)

    model = jn.from_numpy(noted, numpy_line_prior, 2, args=(Y,))
    result = way(lambda key: jn.run(key, model, sampler=jn.Slice(), **SMALL))(KEY)
    assert_right(result, line_log_z())
    assert len(seen) == result.num_evals < 1.03 * len(set(seen))
