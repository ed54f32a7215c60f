"""The command line: integrate a built-in problem, or run the Shrinkage Test."""

import argparse
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax

import jaxnest as jn
from jaxnest import problems
from jaxnest.diagnostics.shrinkage import FAILS_BELOW

_SAMPLERS: dict[str, Callable[[], jn.Sampler]] = {
    "auto": jn.Auto,
    "radfriends": jn.RadFriends,
    "supfriends": jn.SupFriends,
    "mlfriends": jn.MLFriends,
    "ellipsoids": jn.MultiEllipsoid,
    "slice": jn.Slice,
    "hamiltonian": jn.Hamiltonian,
    "friendswalk": jn.FriendsWalk,
    "metropolis": lambda: jn.Metropolis(50),
    "rejection": jn.Rejection,
}
_INTEGRALS: dict[str, Callable[..., problems.Problem]] = {
    "loggamma": problems.loggamma,
    "eggbox": problems.eggbox,
    "shells": problems.gaussian_shells,
    "gaussian": problems.correlated_gaussian,
    "funnel": problems.funnel,
}
_CONTOURS: dict[str, Callable[[int], problems.ContourProblem]] = {
    "pyramid": problems.Pyramid,
    "multiscale": problems.Pyramid.multiscale,
    "gaussian": problems.GaussianContours,
    "bananas": problems.Bananas,
    "modes": problems.Pyramids,
}


def _parser(command: str, description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=command, description=description)
    parser.add_argument("--sampler", choices=_SAMPLERS, default="auto")
    parser.add_argument("--ndim", type=int, help="the problem's dimension")
    parser.add_argument("--num-live", type=int, default=400)
    parser.add_argument("--max-evals", type=float, help="the budget of each run")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--float32", action="store_true", help="in place of float64")
    return parser


def _integrate(options: Any, common: dict[str, Any]) -> bool:
    if options.problem == "eggbox" and options.ndim not in (None, 2):
        raise ValueError("The eggbox has two dimensions. Leave out --ndim.")
    sized = options.ndim is not None and options.problem != "eggbox"
    problem = _INTEGRALS[options.problem](*[options.ndim] * sized)
    with warnings.catch_warnings(action="ignore", category=jn.RunWarning):  # the summary says it
        result = jn.run(model=problem.model, target_error=options.target_error, **common)
    miss = float(result.log_z) - problem.log_z
    print(f"{problem.name}: true ln Z = {problem.log_z:.4f}")
    print(result.summary())
    print(f"\nOff by {miss:+.4f}, or {abs(miss) / result.log_z_err:.1f} error bars.")
    return bool(result.converged)


def _test(options: Any, common: dict[str, Any]) -> bool:
    test = jn.shrinkage_test(
        problem=_CONTOURS[options.problem](7 if options.ndim is None else options.ndim),
        num_iterations=options.num_iterations,
        num_runs=options.num_runs,
        **common,
    )
    print(test)
    if options.plot:
        jn.plot.shrinkage(test).savefig(options.plot)
    return bool(test.p_value >= FAILS_BELOW)


def main(arguments: Sequence[str]) -> int:
    """The exit code is 1 if the run did not converge or the test failed, and 2 for bad input."""
    if list(arguments[:1]) == ["shrinkage"]:
        action, arguments = _test, arguments[1:]
        parser = _parser("python -m jaxnest shrinkage", "Run the Shrinkage Test on a sampler.")
        parser.add_argument("--problem", choices=_CONTOURS, default="pyramid")
        parser.add_argument("--num-iterations", type=int, default=10_000)
        parser.add_argument("--num-runs", type=int, default=8)
        parser.add_argument("--plot", metavar="FILE", help="save a picture of the test")
    else:
        action = _integrate
        parser = _parser(
            "python -m jaxnest",
            "Integrate a problem with a known ln Z. See also: python -m jaxnest shrinkage --help",
        )
        parser.add_argument("problem", nargs="?", choices=_INTEGRALS, default="loggamma")
        parser.add_argument("--target-error", type=float)
    options = parser.parse_args(arguments)
    with jax.enable_x64(not options.float32):
        common = {
            "key": jax.random.key(options.seed),
            "sampler": _SAMPLERS[options.sampler](),
            "num_live": options.num_live,
            "max_evals": options.max_evals,
        }
        try:
            return 0 if action(options, common) else 1
        except (ValueError, ImportError, MemoryError, OSError) as error:
            parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
