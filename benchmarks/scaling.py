"""Throughput of batches, the overhead on a costly likelihood, pools, and large sizes."""

import multiprocessing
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


def overhead() -> None:
    print_header("µs a point", "evaluations", "seconds", "in likelihood")
    model, points = curve_fit(10_000), jax.random.uniform(KEY, (47, 400, 2))
    batch = jax.vmap(model.log_likelihood, (0, None))
    alone = jax.jit(lambda points, x: jax.lax.map(lambda p: batch(p, x), points))
    evals = int(jn.run(KEY, model).num_evals)
    whole, bare = race([lambda _: jn.run(KEY, model), lambda _: alone(points, *model.args)], 5)
    each = bare / points[..., 0].size
    print_row([f"{1e6 * each:.0f}", f"{evals:,}", f"{whole:.2f}", f"{each * evals / whole:.0%}"])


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
