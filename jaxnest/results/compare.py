"""Comparing models by their evidence."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxnest.numerics.switches import own_switches
from jaxnest.results.report import require_one_run
from jaxnest.results.result import Result
from jaxnest.results.status import Status
from jaxnest.results.tables import Report, plus_minus


@dataclass(frozen=True, repr=False)
class Comparison:
    """Each field maps a model's name to a number, with the most probable model first."""

    log_z: dict[str, float]
    log_z_err: dict[str, float]
    log_bayes_factor: dict[str, float]
    """Against the most probable model."""
    log_bayes_factor_err: dict[str, float]
    probability: dict[str, float]

    def summary(self) -> Report:
        table = [["model", "ln Z", "ln Bayes factor", "probability"]]
        for rank, name in enumerate(self.log_z):
            factor = plus_minus(self.log_bayes_factor[name], self.log_bayes_factor_err[name])
            log_z = plus_minus(self.log_z[name], self.log_z_err[name])
            table.append(
                [str(name), log_z, factor if rank else "0", f"{self.probability[name]:.4g}"]
            )
        return Report.of([], table)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@own_switches()
def compare(
    results: Mapping[str, Result], prior_odds: Mapping[str, float] | None = None
) -> Comparison:
    """Compare models of the same data, each given as one converged run under its name.

    `prior_odds` weighs the models before the data; by default they are equally likely.
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError('compare takes a dict of results, such as {"line": a, "curve": b}.')
    for name, result in results.items():
        require_one_run(result, "Each model in compare")
        if not result.converged:
            raise ValueError(
                f"The run of {name!r} did not converge. {Status(int(result.status)).message}"
            )
    odds = dict.fromkeys(results, 1.0) if prior_odds is None else prior_odds
    if odds.keys() != results.keys() or not all(0 < value < np.inf for value in odds.values()):
        raise ValueError(f"prior_odds needs a positive number for each of {list(results)}.")
    scores = {name: float(result.log_z) + np.log(odds[name]) for name, result in results.items()}
    names = sorted(results, key=scores.__getitem__, reverse=True)
    log_z = {name: float(results[name].log_z) for name in names}
    error = {name: float(results[name].log_z_err) for name in names}
    best = names[0]
    return Comparison(
        log_z,
        error,
        {name: log_z[name] - log_z[best] for name in names},
        {name: float(np.hypot(error[name], error[best])) * (name != best) for name in names},
        dict(zip(names, special.softmax([scores[name] for name in names]).tolist())),
    )
