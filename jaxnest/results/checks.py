"""Checks that a run can be trusted, and their wording."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxnest.numerics.staging import array_module, special_module

SIGNIFICANCE = 1e-3
_WEIGHT_LIMIT = 0.02
# Above this, the nested estimate rests on so few lineages that they cannot tell its error.
_KINSHIP_LIMIT = 0.1
# A final phase that misses less of the posterior than this does not lean on that estimate.
_HARMLESS_MISS = 0.02
# Where the peaks that were found once hold more than this, a larger one may well lie unseen.
_UNSEEN_LIMIT = 0.03
# With few live points, even healthy weights are large: up to about this many over their number.
_WEIGHT_LIMIT_IN_LIVE_POINTS = 4


class Checks(NamedTuple):
    """A p-value below 0.001 fails. NaN means that the check does not apply."""

    insertion_p: Array
    """Whether new points fall at uniform ranks among the live points."""
    volume_p: Array
    """Whether the measured ln Z agrees with the one from the expected shrinkage."""
    max_weight: Array
    """The largest share of the posterior in one sample."""
    weight_limit: Array
    """The `max_weight` above which a few samples dominate."""
    scatter_p: Array
    """For merged runs, whether their scatter fits their error bars."""
    scatter_ratio: Array
    """For merged runs, their scatter over their error bars."""
    kinship: Array = np.nan  # type: ignore[assignment]
    """Where the final phase fits badly, the chance that two samples descend from one draw."""
    unseen: Array = np.nan  # type: ignore[assignment]
    """The estimated share of the evidence in modes that were not found, or down a neck."""

    @property
    def passed(self) -> Array:
        xp = array_module(*self)
        least_p = xp.fmin(xp.fmin(self.insertion_p, self.volume_p), self.scatter_p)
        few = (self.max_weight > self.weight_limit) | (self.kinship > _KINSHIP_LIMIT)
        return ~((least_p < SIGNIFICANCE) | few | (self.unseen > _UNSEEN_LIMIT))


def two_sided_p(z: Array) -> Array:
    return special_module(z).erfc(abs(z) / 2**0.5)


def weight_limit(num_live: int) -> float:
    return max(_WEIGHT_LIMIT, _WEIGHT_LIMIT_IN_LIVE_POINTS / num_live)


def stands_alone(missed: Array) -> Array:
    """Whether a final phase that misses this share of the posterior can do without the rounds."""
    return missed < _HARMLESS_MISS


def has_few_lineages(kinship: Array) -> Array:
    return kinship > _KINSHIP_LIMIT


def rests_on_few_lineages(kinship: Array, missed: Array) -> Array:
    return has_few_lineages(kinship) & ~stands_alone(missed)


def check_run(
    *,
    insertion_z: Array,
    volume_z: Array,
    log_weights: Array,
    kinship: Array,
    missed: Array,
    unseen: Array,
    walks_only_lead: Array,
    num_live: int,
) -> Checks:
    """Where walks only lead a finish to the posterior, and that stands alone, their flaws do not
    bear on the result.
    """
    xp = array_module(log_weights)
    not_merged = xp.asarray(np.nan, log_weights.dtype)

    def unless_excused(p: Array) -> Array:
        return xp.where((p < SIGNIFICANCE) & walks_only_lead & stands_alone(missed), np.nan, p)

    return Checks(
        insertion_p=unless_excused(two_sided_p(insertion_z)),
        volume_p=unless_excused(two_sided_p(volume_z)),
        max_weight=xp.exp(log_weights.max()),
        weight_limit=xp.asarray(weight_limit(num_live), log_weights.dtype),
        scatter_p=not_merged,
        scatter_ratio=not_merged,
        kinship=xp.where((kinship > 0) & ~stands_alone(missed), kinship, np.nan),
        unseen=unseen,
    )


class Finding(NamedTuple):
    name: str
    figure: str
    failed: np.ndarray
    advice: str


def findings(checks: Checks) -> list[Finding]:
    """The checks that apply, in words. For a batch, each figure is that of the worst run."""
    checks = Checks(*(np.asarray(field) for field in checks))  # type: ignore[arg-type]

    def by_p_value(name: str, p: Array, advice: str, prefix: str = "") -> list[Finding]:
        if np.isnan(p).all():
            return []
        return [Finding(name, f"{prefix}p = {np.nanmin(p):.2g}", np.less(p, SIGNIFICANCE), advice)]

    def by_limit(name: str, values: Array, limit: float, figure: str, advice: str) -> list[Finding]:
        if np.isnan(values).all():
            return []
        return [Finding(name, figure.format(np.nanmax(values)), np.greater(values, limit), advice)]

    return [
        *by_p_value(
            "insertion ranks",
            checks.insertion_p,
            "New points rank too high or too low among the live points, so the sampler does not "
            "draw uniformly. Use more steps, more live points or another sampler.",
        ),
        *by_p_value(
            "volumes",
            checks.volume_p,
            "The measured volumes disagree with the expected shrinkage, so the sampler missed "
            "part of the contours or mixed poorly. Use more live points or more steps.",
        ),
        Finding(
            "weights",
            f"largest {np.max(checks.max_weight):.2%}",
            np.greater(checks.max_weight, checks.weight_limit),
            "A few samples carry much of the posterior, so the error bar is unreliable. "
            "Use more live points or a smaller tolerance.",
        ),
        *by_limit(
            "lineages",
            checks.kinship,
            _KINSHIP_LIMIT,
            "kinship {:.2g}",
            "The posterior rests on a few families of walks, which do not forget their start, so "
            "the error bar is unreliable. Use more live points.",
        ),
        *by_limit(
            "modes",
            checks.unseen,
            _UNSEEN_LIMIT,
            "{:.1%} of Z may lie unseen",
            "Modes that were found only once hold much of the posterior, so others have probably "
            "been missed; or the run stalled in a thin, bent neck. Use more live points, and "
            "integrate out any hidden values that could fit the data exactly.",
        ),
        *by_p_value(
            "scatter of runs",
            checks.scatter_p,
            "The runs differ by more than their error bars, so some may have lost a mode. "
            "The error bar was widened to match. Use more live points.",
            f"{np.max(checks.scatter_ratio):.2f} times their error bars, ",
        ),
    ]
