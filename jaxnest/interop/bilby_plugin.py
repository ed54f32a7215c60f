"""jaxnest as a sampler of bilby, which finds this module through an entry point."""

import logging
import multiprocessing
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from bilby.core.sampler.base_sampler import NestedSampler, Sampler, signal_wrapper
from bilby.core.utils import random
from pandas import DataFrame

from jaxnest.core.settings import Options
from jaxnest.drivers.runs import run
from jaxnest.model.python import from_numpy
from jaxnest.numerics.arrays import systematic_indices
from jaxnest.numerics.staging import to_host
from jaxnest.results.result import Result
from jaxnest.storage.archive import read_archive

_LOG = logging.getLogger("bilby")
_OPTIONS = tuple(field.name for field in fields(Options))
# Enough for an error of 0.003 in the share that constraints allow, unless that is under 1%.
_ALLOWED_DRAWS, _MOST_DRAWS = 100_000, 10_000_000
# Forked workers find the sampler here, so that the likelihood's data are not sent with each batch.
_running: dict[int, "Jaxnest"] = {}


class _Functions:
    """The sampler's own functions, in a form that a pool can send."""

    def __init__(self, sampler: "Jaxnest", is_inherited: bool) -> None:
        self._name, self._sampler = id(sampler), None if is_inherited else sampler

    @property
    def sampler(self) -> "Jaxnest":
        return self._sampler or _running[self._name]

    def transform(self, u: np.ndarray) -> np.ndarray:
        # A joint prior gives all its values with its last parameter, and none with the others.
        return np.hstack(self.sampler.prior_transform(u))

    def log_likelihood(self, theta: np.ndarray) -> float:
        if not self.sampler.is_allowed(dict(zip(self.sampler.search_parameter_keys, theta))):
            return -np.inf
        # The method of `NestedSampler` would test the constraints without the fixed parameters.
        value = Sampler.log_likelihood(self.sampler, theta)
        return -np.inf if value == np.finfo(float).min else value


class Jaxnest(NestedSampler):
    """Nested sampling with jaxnest: `bilby.run_sampler(likelihood, priors, sampler="jaxnest")`.

    Under constraints, the evidence is that of the prior normalised on the part that they allow.

    Parameters
    ==========
    nlive, dlogz, maxcall, print_progress:
        `num_live`, `tolerance`, `max_evals` and `progress` of `jaxnest.run`, whose own options
        are taken too, such as `target_error`.
    seed: int
        The same seed gives the same result, whatever the pool.
    npool: int
        Processes that evaluate the likelihood. Or pass your own as `pool`.
    resume: bool (True)
        Whether to go on from the checkpoint, if there is one.
    check_point: bool (True)
        Whether to keep `<outdir>/<label>_jaxnest.npz` as the run goes.
    """

    sampler_name, sampling_seed_key = "jaxnest", "seed"
    default_kwargs: ClassVar[dict[str, Any]] = {
        **dict.fromkeys(_OPTIONS),
        "seed": None,
        "npool": None,
        "pool": None,
        "resume": True,
        "check_point": True,
        "progress": True,
    }

    def _translate_kwargs(self, kwargs: dict[str, Any]) -> dict[str, Any]:
        aliases = {
            "num_live": self.npoints_equiv_kwargs,
            "npool": self.npool_equiv_kwargs,
            "seed": self.sampling_seed_equiv_kwargs,
            "tolerance": ["dlogz"],
            "max_evals": ["maxcall"],
            "progress": ["print_progress", "verbose"],
        }
        for name, others in aliases.items():
            for other in kwargs.keys() & others:
                kwargs[name] = kwargs.pop(other)
        kwargs.setdefault("npool", self._npool)
        return kwargs

    def __getstate__(self) -> dict[str, Any]:
        """What a worker needs."""
        return {k: v for k, v in vars(self).items() if k not in ("_kwargs", "result", "meta_data")}

    @classmethod
    def get_expected_outputs(cls, outdir: str = "", label: str = "") -> tuple[list[str], list[str]]:
        return [str(Path(outdir or "") / f"{label}_jaxnest.npz")], []

    def write_current_state_and_exit(self, signum: Any = None, frame: Any = None) -> None:
        """The run saves its checkpoint as the exception passes."""
        self._log_interruption(signum)
        sys.exit(self.exit_code)

    @contextmanager
    def _workers(self) -> Iterator[tuple[Any, _Functions]]:
        """Like bilby's own samplers it forks where it can, so scripts need no `__main__` guard."""
        if self.kwargs["pool"] is not None or (self.npool or 1) <= 1:
            yield self.kwargs["pool"], _Functions(self, is_inherited=False)
            return
        forks = sys.platform == "linux"
        _running[id(self)] = self
        try:
            with warnings.catch_warnings(action="ignore"):  # the workers never call JAX
                pool = multiprocessing.get_context("fork" if forks else "spawn").Pool(self.npool)
            with pool:
                yield pool, _Functions(self, is_inherited=forks)
        finally:
            del _running[id(self)]

    def _checkpoint(self) -> Path | None:
        (name,), _ = self.get_expected_outputs(self.outdir, self.label)
        if not self.kwargs["check_point"]:
            return None
        path = Path(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        if not self.kwargs["resume"]:
            path.unlink(missing_ok=True)
        return path

    def _seed(self, checkpoint: Path | None) -> int:
        if self.kwargs["seed"] is not None:
            return self.kwargs["seed"]
        if checkpoint is not None and checkpoint.exists():
            return int(read_archive(checkpoint)[1]["seed"][1])
        return int(random.rng.integers(2**31))

    def is_allowed(self, values: dict[str, Any]) -> Any:
        if not self.constraint_parameter_keys:
            return True
        shape = np.shape(next(iter(values.values())))
        fixed = {key: np.full(shape, value)[()] for key, value in self.parameters.items()}
        return np.asarray(self.priors.evaluate_constraints(values | fixed)) > 0

    def _allowed_share(self) -> tuple[float, float]:
        """The log of the prior's share that meets the constraints, and its error."""
        if not self.constraint_parameter_keys:
            return 0.0, 0.0
        drawn = allowed = 0
        while allowed < _ALLOWED_DRAWS and drawn < _MOST_DRAWS:
            draws = self.priors.sample_subset(self.search_parameter_keys, _ALLOWED_DRAWS)
            drawn, allowed = drawn + _ALLOWED_DRAWS, allowed + np.sum(self.is_allowed(draws))
        return np.log(allowed / drawn), np.sqrt(1 / allowed - 1 / drawn)

    @signal_wrapper
    def _sample(self, pool: Any, functions: _Functions, **options: Any) -> Result:
        periodic = [self.priors[key].boundary == "periodic" for key in self.search_parameter_keys]
        model = from_numpy(
            functions.log_likelihood, functions.transform, self.ndim, periodic=periodic, pool=pool
        )
        options |= {name: self.kwargs[name] for name in _OPTIONS if self.kwargs[name] is not None}
        try:
            return to_host(run(self.kwargs["seed"], model, **options))
        except ValueError as error:
            if options["checkpoint"] and str(options["checkpoint"]) in str(error):
                error.add_note("In bilby, take another label, or pass resume=False to replace it.")
            raise

    def run_sampler(self) -> Any:
        checkpoint = self._checkpoint()
        self.kwargs["seed"] = self._seed(checkpoint)
        with self._workers() as workers:
            found = self._sample(*workers, checkpoint=checkpoint, progress=self.kwargs["progress"])
        self.result.sampler_kwargs = {**self.kwargs, "pool": None, "sampler": None, "devices": None}
        _LOG.info(f"jaxnest: {found!r}")
        random.seed(self.kwargs["seed"])
        return self._report(found, *self._allowed_share())

    def _report(self, found: Any, log_share: float, error: float) -> Any:
        rng = np.random.default_rng(self.kwargs["seed"])
        used, result = slice(found.num_samples), self.result
        result.nested_samples = DataFrame(found.samples[used], columns=self.search_parameter_keys)
        result.nested_samples["weights"] = found.weights[used]
        result.nested_samples["log_likelihood"] = found.log_likelihood[used]
        chosen = rng.permutation(systematic_indices(rng.random(), found.weights, int(found.ess)))
        result.samples = found.samples[chosen]
        result.log_likelihood_evaluations = found.log_likelihood[chosen]
        result.log_evidence = float(found.log_z - log_share)
        result.log_evidence_err = float(np.hypot(found.log_z_err, error))
        result.information_gain = float(found.information + log_share)
        result.num_likelihood_evaluations = int(found.num_evals)
        result.meta_data = (result.meta_data or {}) | {
            "jaxnest": {
                "message": found.message,
                "converged": bool(found.converged),
                "checks_passed": bool(found.checks.passed),
                "log_allowed_share": float(log_share),
            }
        }
        return result
