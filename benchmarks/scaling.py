"""Throughput of batches, the overhead on a costly likelihood, pools, and large sizes."""

import multiprocessing
import os
import resource
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from common import PROBLEMS, print_header, print_row, race, run_parts, timed

import jaxnest as jn
from jaxnest.model.evaluation import Spread, trace_model

KEY = jax.random.key(0)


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


def run_and_evaluation(ndim: int, num_points: int) -> tuple[float, float, int, float]:
    """The seconds of each; the run's evaluations without the padding that it skips; and what
    their gradients would add alone.
    """
    model, points = (
        many_sines(ndim, num_points),
        jax.random.uniform(jax.random.key(0), (4096, ndim)),
    )

    @partial(jax.jit, static_argnames="block")
    def alone(_: int, points: Any, x: Any, block: int) -> Any:
        return jax.lax.map(lambda u: model.log_likelihood(u, x), points, batch_size=block)

    ways = [partial(alone, points=points, x=model.args[0], block=size) for size in (1, 4, 32, 512)]
    traced = jax.device_put(trace_model(model))  # with jaxnest's quicker sines
    ways.append(lambda _: traced.log_likelihoods(points, Spread()))
    state, padding_with_gradients = jn.init(0, model), 0
    while not state.done:
        before, state = state.tally, jn.step(state, model)
        if state.tally.num_gradients > before.num_gradients:
            padding_with_gradients += int(state.tally.num_padding - before.num_padding)
    evals = int(state.num_evals - state.tally.num_padding)
    num_gradients = int(state.tally.num_gradients) - padding_with_gradients
    whole, with_gradients, *bare = race(
        [lambda _: jn.run(0, model), lambda _: traced.with_gradients(points, Spread()), *ways], 3
    )
    each = min(bare) / len(points)
    return whole, each, evals, (with_gradients / len(points) - each) * num_gradients


def on_cores(count: int, job: Any, *args: Any) -> Any:
    """In a new process, which inherits the cores. Only Linux can choose them."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(cores)[:count])
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        os.sched_setaffinity(0, cores)
        return pool.apply(job, args)


def overhead() -> None:
    """The likelihood alone is timed on one core, in the quickest of several ways."""
    print_header(
        "dimensions", "µs a point", "evaluations", "one core, s", "in likelihood", "two cores, s"
    )
    for size in ((2, 1000), (2, 10_000), (8, 1000), (8, 4000)):
        one, each, evals, for_gradients = on_cores(1, run_and_evaluation, *size)
        two = on_cores(2, run_and_evaluation, *size)[0]
        share = f"{(each * evals + for_gradients) / one:.0%}"
        print_row([size[0], f"{1e6 * each:.0f}", f"{evals:,}", f"{one:.2f}", share, f"{two:.2f}"])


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
