"""Plots of one run."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxnest.numerics.switches import own_switches
from jaxnest.numerics.validation import import_extra
from jaxnest.plot.style import EXPECTED, OBSERVED, PLAIN_TEXT, SECOND, shown_once, subplots
from jaxnest.results.checks import findings
from jaxnest.results.report import require_one_run
from jaxnest.results.result import Result, contour_levels
from jaxnest.results.tables import format_like, named_columns

_MAX_CORNER_COLUMNS = 20
_RANK_BINS = 20
_ONE_SIGMA = (0.16, 0.5, 0.84)


def _plot_range(column: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(column, [5e-4, 1 - 5e-4], weights=weights, method="inverted_cdf")
    margin = 0.05 * (high - low) or 0.05 * abs(low) or 0.5
    return low - margin, high + margin


def _median_and_interval(column: np.ndarray, weights: np.ndarray) -> str:
    low, median, high = np.quantile(column, _ONE_SIGMA, weights=weights, method="inverted_cdf")
    spread = min((gap for gap in (high - median, median - low) if gap > 0), default=0)
    if not spread:
        return format_like(median, 0)
    power = 0 if 1e-3 < spread < 1e4 else math.floor(math.log10(spread))
    middle, above, below = (
        format_like(x / 10.0**power, spread / 10.0**power)
        for x in (median, high - median, median - low)
    )
    return (
        f"${{{middle}}}^{{+{above}}}_{{-{below}}}" + rf"\times 10^{{{power}}}" * bool(power) + "$"
    )


@own_switches()
def corner(result: Result, names: Sequence[str] | None = None, **options: Any) -> Any:
    """The posterior's margins, by the `corner` library, which gets the `options`.

    `names` picks parameters as the summary names them; an array's name picks all its elements.
    The titles give each median and its 68% interval, unless `show_titles` is False.
    """
    library = import_extra("corner", "plot")
    require_one_run(result, "plot.corner")
    columns = known = named_columns(result.samples)
    if names is not None:
        columns = {}
        for name in [names] if isinstance(names, str) else names:
            chosen = {k: v for k, v in known.items() if k == name or k.startswith(f"{name}[")}
            if not chosen:
                raise ValueError(f"There is no parameter {name!r}. The names are {list(known)}.")
            columns |= chosen
    elif len(columns) > _MAX_CORNER_COLUMNS:
        raise ValueError(f"{len(columns)} parameters are too many to plot. Pick some with names=.")
    weights = np.asarray(result.weights, float)
    data, weights = np.stack(list(columns.values()), axis=1)[weights > 0], weights[weights > 0]
    if not (is_finite := np.isfinite(data)).any(axis=0).all():
        name = list(columns)[np.argmin(is_finite.any(axis=0))]
        raise ValueError(f"{name!r} is nowhere finite. Pick other parameters with names=.")
    ranges = [_plot_range(x[used], weights[used]) for x, used in zip(data.T, is_finite.T)]
    # Beyond its range, such a value is left out only of the panels that would show it.
    data = np.where(is_finite, data, [2 * low - high for low, high in ranges])
    defaults = {
        "labels": list(columns),
        "label_kwargs": {} if "labels" in options else PLAIN_TEXT,
        "title_kwargs": {} if "labels" in options else PLAIN_TEXT,
        "range": ranges,
        "color": OBSERVED,
        "bins": 30,
        "smooth": 1.0,
        "levels": (0.68, 0.95),
        "fill_contours": True,
        "plot_datapoints": False,
    }
    figure = library.corner(data, weights=weights, **defaults | options)
    if not options.keys() & {"show_titles", "titles", "title_fmt", "title_quantiles"}:
        diagonal = figure.axes[
            :: -(len(columns) + 1) if options.get("reverse") else len(columns) + 1
        ]
        for panel, column, used in zip(diagonal, data.T, is_finite.T):
            title = _median_and_interval(column[used], weights[used])
            panel.set_title(title, **{"fontsize": "medium"} | options.get("title_kwargs", {}))
    return shown_once(figure)


def _nested_samples(result: Result, what: str) -> tuple[np.ndarray, np.ndarray]:
    require_one_run(result, what)
    counts = np.trim_zeros(np.asarray(result.live_counts), "b")
    return np.asarray(contour_levels(result), float)[: len(counts)], counts


@own_switches()
def course(result: Result) -> Any:
    """The live count, the likelihood, the posterior mass and ln Z as the volume shrinks."""
    values, counts = _nested_samples(result, "plot.course")
    depth = np.cumsum(1 / counts)
    log_mass = values - depth - float(result.classic_log_z)
    figure, axes = subplots(4, 1, (6.4, 6.4), sharex=True)
    curves = {
        "live points": counts,
        "L / max L": np.exp(values - values[-1]),
        "posterior mass\nper nat": np.exp(log_mass),
        "share of Z": np.cumsum(np.exp(log_mass) * np.expm1(1 / counts)),
    }
    for panel, (label, curve) in zip(axes, curves.items()):
        panel.plot(depth, curve, color=OBSERVED)
        panel.set_ylabel(label)
        panel.set_ylim(bottom=0)
    axes[-1].set(xlabel="-ln X, the depth in prior volume", xlim=(0, None))
    return figure


def _insertion_ranks(values: np.ndarray, births: np.ndarray) -> np.ndarray:
    """Each new point's rank among the live points at its birth, as a share; ties at random."""
    rng, ranks = np.random.default_rng(0), [np.empty(0)]
    for threshold in np.unique(births[np.isfinite(births)]):
        old = values[(births < threshold) & (values > threshold)]
        new = values[(births == threshold) & (values > threshold)]
        low, high = np.searchsorted(old, new, "left"), np.searchsorted(old, new, "right")
        ranks.append(rng.uniform(low, high + 1) / (len(old) + 1))
    return np.concatenate(ranks)


@own_switches()
def checks(result: Result) -> Any:
    """The insertion ranks, the two estimates of ln Z, and the largest weights."""
    values, counts = _nested_samples(result, "plot.checks")
    figure, (ranks, volumes, weights) = subplots(1, 3, (10.5, 3.3))

    shares = _insertion_ranks(values, np.asarray(result.birth_log_likelihood)[: len(counts)])
    ranks.hist(shares, _RANK_BINS, range=(0, 1), color=OBSERVED, histtype="step")
    expected = len(shares) / _RANK_BINS
    # The old points are as few as the new ones, which doubles the variance.
    noise = 2 * np.sqrt(2 * expected)
    ranks.axhspan(expected - noise, expected + noise, color=EXPECTED, alpha=0.15, label="expected")
    ranks.set(xlabel="rank among the live points", ylabel="new points", xlim=(0, 1))
    ranks.legend(loc="lower center")

    volumes.errorbar(result.log_z, 1, xerr=result.log_z_err, fmt="o", color=OBSERVED, capsize=4)
    classic = result.classic_log_z
    volumes.errorbar(classic, 0, xerr=result.classic_log_z_err, fmt="o", color=SECOND, capsize=4)
    volumes.set(xlabel="ln Z", ylim=(-0.7, 1.7), yticks=[0, 1], yticklabels=["classic", "reported"])
    volumes.ticklabel_format(axis="x", useOffset=False)
    volumes.locator_params(axis="x", nbins=4)

    largest = np.sort(np.asarray(result.weights))[::-1][: max(int(result.ess), 10)]
    weights.loglog(np.arange(1, len(largest) + 1), largest, color=OBSERVED)
    weights.axhline(float(result.checks.weight_limit), color=EXPECTED, label="limit")
    weights.set(xlabel="samples by falling weight", ylabel="weight")
    weights.legend(loc="center right")

    verdicts = {
        f.name: f"{'FAILED' if f.failed else 'passed'}, {f.figure}" for f in findings(result.checks)
    }
    for panel, name in ((ranks, "insertion ranks"), (volumes, "volumes"), (weights, "weights")):
        panel.set_title(f"{name}: {verdicts.get(name, 'does not apply')}", fontsize="medium")
    return figure
