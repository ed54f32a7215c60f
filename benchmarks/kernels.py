"""RadFriends in jaxnest against plain NumPy/SciPy, BlackJAX and dynesty."""

from typing import Any

import jax
import numpy as np
import peers
import reference
from common import print_header, print_row, race, run_parts, timed

import jaxnest as jn


def report(name: str, ours: float, theirs: float) -> None:
    print_row([name, f"{1e3 * ours:,.2f}", f"{1e3 * theirs:,.2f}", f"{theirs / ours:.1f}"])


def kernels() -> None:
    print_header("kernel, 400 live points", "jaxnest, ms", "NumPy/SciPy, ms", "ratio")
    rng, keys = np.random.default_rng(0), list(jax.random.split(jax.random.key(0), 300))

    def compare_in(ndim: int) -> None:
        live = rng.uniform(0.3, 0.7, (400, ndim))
        points, radius = jax.device_put(live), reference.compute_radius(rng, live)
        actions = [
            lambda seed: jn.bootstrap_radius(keys[seed], points),
            lambda _: reference.compute_radius(rng, live),
        ]
        report(f"radius, {ndim}-D", *race(actions, 9, calls_per_turn=30))
        for variant in (1, 2):
            actions = [
                lambda seed, v=variant: jn.draw_near(keys[seed], points, radius, 1000, variant=v),
                lambda _, v=variant: reference.draw_near(rng, live, radius, 1000, v),
            ]
            report(
                f"1,000 candidates of variant {variant}, {ndim}-D",
                *race(actions, 9, calls_per_turn=30),
            )

    for ndim in (2, 7):
        compare_in(ndim)


def whole_runs() -> None:
    print_header("RadFriends on 2-D LogGamma, against", "jaxnest, ms", "peer, ms", "ratio")
    problem = jn.problems.loggamma(2)
    ours = peers.jaxnest(problem, sampler=jn.RadFriends())
    report("BlackJAX NSS", *race([ours, peers.blackjax(problem)], 50))
    report('dynesty, bound="balls"', *race([ours, peers.dynesty(problem, bound="balls")], 3))


def shrinkage_row() -> None:
    print_header("Shrinkage Test", "jaxnest, ms", "NumPy/SciPy, ms", "ratio")
    problem, rng = jn.problems.Pyramid(7), np.random.default_rng(0)

    def plain() -> Any:
        runs = [
            reference.dead_log_likelihoods(rng, problem.log_likelihood, 7, 400, 10_000)
            for _ in range(8)
        ]
        return jn.shrinkage_test_from_runs(problem, runs, live_counts=400)

    (ours,) = race([lambda seed: jn.shrinkage_test(jax.random.key(seed), jn.RadFriends(), 7)], 3)
    report("RadFriends, 7-D, 8 runs of 10,000 iterations", ours, timed(plain)[0])


if __name__ == "__main__":
    run_parts({"kernels": kernels, "runs": whole_runs, "shrinkage": shrinkage_row}, __doc__)
