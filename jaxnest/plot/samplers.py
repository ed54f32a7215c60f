"""The paper's plots, which compare samplers."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.spatial import KDTree

from jaxnest.diagnostics.shrinkage import ShrinkageResult
from jaxnest.geometry.norms import Norm
from jaxnest.geometry.radius import bootstrap_radius
from jaxnest.numerics.switches import own_switches
from jaxnest.plot.style import EXPECTED, OBSERVED, PLAIN_TEXT, SECOND, subplots
from jaxnest.results.result import Result


@own_switches()
def shrinkage(test: ShrinkageResult) -> Any:
    """The border S = 1 - t ** (1 / ndim) that each removal cuts off, observed and expected.

    Each shrinkage is rescaled from its own live count to the typical one.
    """
    shrinkages = np.asarray(test.shrinkages, float)
    counts = np.asarray(test.live_counts)[~np.isnan(shrinkages)]
    power = np.median(counts) * test.ndim
    borders = np.sort(1 - shrinkages[~np.isnan(shrinkages)] ** (counts / power))
    grid = np.geomspace(1e-3 / power, min(20 / power, 1), 201)
    expected, edges = 1 - (1 - grid) ** power, grid[::5]
    figure, (histogram, cumulative) = subplots(2, 1, (5.6, 5.6), sharex=True)
    histogram.stairs(np.histogram(borders, edges)[0], edges, color=OBSERVED, label="observed")
    histogram.stairs(
        np.diff(expected[::5]) * len(borders), edges, color=EXPECTED, label="expected", ls="--"
    )
    cumulative.plot(grid, np.searchsorted(borders, grid) / len(borders), color=OBSERVED)
    cumulative.plot(grid, expected, color=EXPECTED, ls="--")
    for panel in (histogram, cumulative):
        panel.axvline(borders.mean(), color=OBSERVED, lw=0.8)
        panel.axvline(1 / (power + 1), color=EXPECTED, lw=0.8, ls="--")
    histogram.set(ylabel="removed points", title=f"{test.ndim} dimensions, p = {test.p_value:.2g}")
    histogram.legend(loc="upper left")
    cumulative.set(
        xscale="log", xlabel="border S (vertical lines: means)", ylabel="cumulative share"
    )
    return figure


@own_switches()
def region(points: ArrayLike, key: Array | None = None, axes: Any = None) -> Any:
    """The RadFriends and SupFriends regions around live points of shape (N, 2)."""
    live = np.asarray(points, float)
    if live.ndim != 2 or live.shape[1] != 2:
        raise ValueError(f"plot.region needs points of shape (N, 2), but got {live.shape}.")
    key = jax.random.key(0) if key is None else key
    axes = subplots(1, 1, (4.8, 4.8))[1] if axes is None else axes
    styles: list[tuple[Norm, float, str]] = [
        ("euclidean", 2, EXPECTED),
        ("supremum", np.inf, SECOND),
    ]
    for norm, order, colour in styles:
        radius = float(bootstrap_radius(key, live, norm=norm))
        low = np.maximum(live.min(axis=0) - 1.2 * radius, 0)
        high = np.minimum(live.max(axis=0) + 1.2 * radius, 1)
        grid = np.meshgrid(*np.linspace(low, high, 400).T)
        distances = KDTree(live).query(np.stack(grid, axis=-1), p=order)[0]
        axes.contour(*grid, distances, [radius], colors=colour)
        axes.plot([], color=colour, label=f"{norm}, R = {radius:.2g}")
    axes.plot(*live.T, "+", color=OBSERVED, ms=4)
    axes.set_aspect("equal")
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=2, fontsize="small", frameon=False
    )
    return axes.figure


@own_switches()
def evidences(runs: Mapping[str, Result], true_log_z: float | None = None) -> Any:
    """For each batch of runs: the mean ln Z, its reported error and its true scatter.

    The scatter is about `true_log_z` if given, and else about the mean. Each batch gets a row for
    the classic estimate and one for the reported one.
    """
    figure, axes = subplots(1, 1, (8, 1.3 + 0.56 * len(runs)))
    labels: list[str] = []
    for name, result in runs.items():
        estimates = {
            "classic": (result.classic_log_z, result.classic_log_z_err),
            "importance": (result.log_z, result.log_z_err),
        }
        for kind, (log_z, error) in estimates.items():
            values, row = np.asarray(log_z, float), len(labels)
            mean = values.mean()
            scatter = np.sqrt(np.mean((values - (mean if true_log_z is None else true_log_z)) ** 2))
            wide = axes.errorbar(mean, row, xerr=scatter, color="0.75", elinewidth=7)
            thin = axes.errorbar(
                mean, row, xerr=np.mean(error), fmt="o", color="k", ms=3, capsize=3
            )
            labels.append(f"{name}, {kind}")
        evals = f" {np.mean(np.asarray(result.num_evals, float)):,.0f} evaluations"
        axes.text(
            1,
            len(labels) - 1.5,
            evals,
            transform=axes.get_yaxis_transform(),
            va="center",
            size="small",
        )
    if true_log_z is not None:
        axes.axvline(true_log_z, color=EXPECTED, ls="--", zorder=0)
    axes.set_yticks(range(len(labels)), labels, **PLAIN_TEXT)
    axes.set(xlabel="ln Z", ylim=(len(labels) - 0.5, -0.5))
    axes.ticklabel_format(axis="x", useOffset=False)
    figure.legend(
        [thin, wide], ["reported error", "true scatter"], loc="outside lower center", ncols=2
    )
    return figure
