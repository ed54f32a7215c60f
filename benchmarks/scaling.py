"""Throughput of batches, the overhead on a costly likelihood, pools, and large sizes."""

import multiprocessing
import os
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import PROBLEMS, print_header, print_row, race, run_parts, timed

import jaxnest as jn
from jaxnest.drivers.host import on_host
from jaxnest.drivers.threads import InThreads
from jaxnest.model.evaluation import Spread, trace_model

KEY = jax.random.key(0)
NUM_TIMED = 4096


def throughput() -> None:
    print_header("problem", "way", "runs", "ms a run", "against the loop")

    def compare_on(name: str, num_runs: int, num_vmapped: int) -> None:
        model, keys = PROBLEMS[name].model, jax.random.split(KEY, num_runs)
        vmapped = jax.jit(jax.vmap(lambda key: jn.run(key, model)))
        ways = {
            "Python loop": (num_runs, lambda _: [float(jn.run(key, model).log_z) for key in keys]),
            "`run_many`": (num_runs, lambda _: jn.run_many(KEY, model, num_runs)),
            "`jax.vmap(run)`": (num_vmapped, lambda _: vmapped(keys[:num_vmapped])),
        }
        seconds = race([action for _, action in ways.values()], 2)
        each = [total / count for total, (count, _) in zip(seconds, ways.values())]
        for (way, (count, _)), one in zip(ways.items(), each):
            print_row([name, way, count, f"{1e3 * one:.1f}", f"{one / each[0]:.2f}"])

    compare_on("loggamma2", 256, 64)
    compare_on("corrgauss8", 32, 32)


def curve_fit(num_points: int) -> jn.Model:
    """A cost that grows with the data, and a temporary that XLA cannot fuse away."""

    def log_likelihood(u: Any, x: Any) -> Any:
        residuals = jnp.cumsum(jnp.sin(u[0] * x + u[1]) - jnp.sin(0.5 * x + 0.5)) / len(x)
        return -1e4 * jnp.mean(residuals**2)

    return jn.Model(log_likelihood, jn.priors.UnitCube(2), (jnp.linspace(0, 5, num_points),))


def many_sines(ndim: int, num_points: int) -> jn.Model:
    """A sum of tones whose amplitudes are fitted."""

    def log_likelihood(u: Any, x: Any) -> Any:
        curve = jnp.sin(u[0] * x) + jnp.cos(jnp.outer(x, jnp.arange(ndim - 1))) @ (u[1:] - 0.5)
        return -1e3 * jnp.mean((curve - jnp.sin(0.5 * x)) ** 2)

    return jn.Model(log_likelihood, jn.priors.UnitCube(ndim), (jnp.linspace(0, 5, num_points),))


@cache
def costly_fit(ndim: int, num_points: int) -> tuple[Callable[..., Any], list[Any], int, int]:
    """A run; ways to evaluate `NUM_TIMED` points, the first of them with gradients; and the run's
    evaluations and gradients, without the padding that it skips.
    """
    model = many_sines(ndim, num_points)
    points = jax.random.uniform(jax.random.key(0), (NUM_TIMED, ndim))

    @partial(jax.jit, static_argnames="block")
    def alone(points: Any, x: Any, block: int) -> Any:
        return jax.lax.map(lambda u: model.log_likelihood(u, x), points, batch_size=block)

    traced = jax.device_put(trace_model(model))  # with jaxnest's quicker sines and XLA's options
    ways = [
        on_host(True)(partial(way, points, Spread()))
        for way in (traced.with_gradients, traced.log_likelihoods)
    ]
    ways += [partial(alone, points, model.args[0], size) for size in (1, 4, 32, 512)]
    state, padding_with_gradients = jn.init(0, model), 0
    while not state.done:
        before, state = state.tally, jn.step(state, model)
        if state.tally.num_gradients > before.num_gradients:
            padding_with_gradients += int(state.tally.num_padding - before.num_padding)
    evals = int(state.num_evals - state.tally.num_padding)
    num_gradients = int(state.tally.num_gradients) - padding_with_gradients
    return partial(jn.run, 0, model), ways, evals, num_gradients


def seconds_of_run(size: tuple[int, int]) -> float:
    return timed(costly_fit(*size)[0])[0]


def seconds_in_threads(size: tuple[int, int]) -> float:
    """Of the likelihood alone on one long batch, which shows what the machine's cores can give."""
    model = InThreads(jax.device_put(trace_model(many_sines(*size))))
    points = np.random.default_rng(0).random((NUM_TIMED, size[0]))
    return timed(on_host(True)(lambda: np.asarray(model.log_likelihoods(points, Spread()))))[0]


def likelihood_alone(size: tuple[int, int]) -> tuple[float, int, float]:
    """The seconds of a point, the evaluations of a run, and their seconds."""
    _, ways, evals, num_gradients = costly_fit(*size)
    with_gradient, *plain = (timed(way)[0] / NUM_TIMED for way in ways)
    each = min(plain)
    return each, evals, each * evals + (with_gradient - each) * num_gradients


def process_on_cores(count: int) -> Any:
    """A new process inherits the cores. Only Linux can choose them."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(cores)[:count])
    pool = multiprocessing.get_context("spawn").Pool(1)
    os.sched_setaffinity(0, cores)
    return pool


def overhead() -> None:
    """The likelihood alone is timed on one core, in the quickest of several ways."""
    columns = "one core, s", "in likelihood", "gain of two", "for the likelihood alone"
    print_header("dimensions", "µs a point", "evaluations", *columns)
    with process_on_cores(1) as on_one, process_on_cores(2) as on_two:

        def turn(size: tuple[int, int]) -> list[float]:
            each, evals, alone = on_one.apply(likelihood_alone, (size,))
            one, two = (process.apply(seconds_of_run, (size,)) for process in (on_one, on_two))
            bare = [process.apply(seconds_in_threads, (size,)) for process in (on_one, on_two)]
            return [each, evals, one, alone / one, one / two, bare[0] / bare[1]]

        for size in ((2, 3000), (2, 12_000), (8, 3000), (8, 12_000)):
            each, evals, one, share, *gains = np.median([turn(size) for _ in range(6)][1:], axis=0)
            cells = f"{1e6 * each:.0f}", f"{evals:,.0f}", f"{one:.2f}", f"{share:.0%}"
            print_row([size[0], *cells, *(f"{gain:.2f}" for gain in gains)])


def sleepy(u: Any) -> float:
    time.sleep(0.002)
    return -50 * sum((u - 0.5) ** 2)


def pools() -> None:
    print_header("threads", "seconds", "ln Z")
    options = {"num_live": 100, "target_error": 0.05}
    jn.run(KEY, jn.from_numpy(lambda u: -50 * sum((u - 0.5) ** 2), lambda u: u, 2), **options)
    with ThreadPoolExecutor(8) as threads:
        for count, pool in (("none", None), (8, threads)):
            model = jn.from_numpy(sleepy, lambda u: u, 2, pool=pool)
            seconds, result = timed(partial(jn.run, KEY, model, **options))
            print_row([count, f"{seconds:.2f}", repr(float(result.log_z))])


def large_job(kind: str, size: int) -> tuple[float, float]:
    model = PROBLEMS["loggamma2"].model
    if kind == "live points":
        warm_up = job = lambda: jn.run(KEY, model, num_live=size)
    elif kind == "runs":
        warm_up, job = lambda: jn.run(KEY, model), lambda: jn.run_many(KEY, model, size)
    else:
        warnings.simplefilter("ignore", jn.RunWarning)  # the budget is short on purpose
        model = curve_fit(size * 10**6 // 8)
        warm_up = job = lambda: jn.run(KEY, model, num_live=20, max_evals=124, batch_size=4)
    timed(warm_up)
    return timed(job)[0], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def live_points() -> None:
    print_header("problem", "400, seconds", "4,000, seconds", "ratio", "40,000, seconds", "peak GB")
    model = PROBLEMS["loggamma2"].model
    few, many = race([lambda i, n=n: jn.run(i, model, num_live=n) for n in (400, 4000)], 9)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        seconds, peak = pool.apply(large_job, ("live points", 40_000))
    print_row(["loggamma2", *(f"{x:.3g}" for x in (few, many, many / few, seconds, peak))])


def sizes() -> None:
    print_header("job", "size", "warm seconds", "peak GB")
    for kind, usual in (("runs", 1000), ("MB of temporaries a point", 10)):
        for size in (usual, 10 * usual):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, peak = pool.apply(large_job, (kind, size))
            print_row([kind, f"{size:,}", f"{seconds:.3g}", f"{peak:.1f}"])


if __name__ == "__main__":
    run_parts(
        {
            "throughput": throughput,
            "overhead": overhead,
            "pools": pools,
            "live": live_points,
            "sizes": sizes,
        },
        __doc__,
    )
