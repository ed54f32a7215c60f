"""Results as objects of anesthetic, ArviZ and GetDist."""

import re
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxnest.numerics.switches import own_switches
from jaxnest.numerics.validation import import_extra
from jaxnest.results.report import require_one_run
from jaxnest.results.result import Result, contour_levels
from jaxnest.results.tables import named_columns, named_leaves, unused

_ANESTHETIC_COLUMNS = ("logL", "logL_birth", "nlive", "weights", "labels")

_NOT_IN_GETDIST_NAMES = re.compile(r"[\s*?]")
_SPECIAL_IN_TEX = re.compile(r"[_%${}]")


def _renamed(names: Iterable[str], reserved: Iterable[str]) -> list[str]:
    """A reserved name gets underscores, until it differs from all the others."""
    names, reserved = list(names), set(reserved)
    for index, name in enumerate(names):
        if name in reserved or name in names[:index]:
            names[index] = unused(name, reserved | set(names), "_")
    return names


def _strictly_rising(values: np.ndarray) -> np.ndarray:
    """anesthetic drops a point that ties with its birth contour, and with it that prior volume.

    So -inf becomes negligibly low, and ties move apart in their last digits.
    """
    finite = np.isfinite(values)
    lowest = np.min(values, where=finite, initial=0)
    values = np.where(finite, values, lowest - 1000 - 1e-6 * abs(lowest))
    for index in range(1, len(values)):
        if values[index] <= values[index - 1]:
            values[index] = values[index - 1] + np.spacing(max(abs(values[index - 1]), 1))
    return values


def _birth_contours(levels: np.ndarray, counts: np.ndarray, births: np.ndarray) -> np.ndarray:
    """Contours that give these live counts, each below its point, in the order of `births`."""
    # The live counts say how many points were born at each death, also among ties.
    num_born = np.diff(counts, prepend=1, append=0) + 1
    contours = np.empty(len(counts))
    contours[np.argsort(births, kind="stable")] = np.repeat(np.append(-np.inf, levels), num_born)
    # Thinning keeps the counts, but not the order: such a point swaps with one that outlives it.
    while len(too_late := np.flatnonzero(contours >= levels)):
        pair = [too_late[0], np.flatnonzero(contours < levels[too_late[0]])[-1]]
        contours[pair] = contours[pair[::-1]]
    return contours


@own_switches()
def to_anesthetic(result: Result) -> Any:
    """The nested samples with their birth contours, as `anesthetic.NestedSamples`.

    anesthetic weighs them anew, so its ln Z is the classic estimate. The final importance draws
    have no contours, and are left out.
    """
    anesthetic = import_extra("anesthetic", "anesthetic")
    require_one_run(result, "to_anesthetic")
    counts = np.trim_zeros(np.asarray(result.live_counts), "b")
    levels = _strictly_rising(np.asarray(contour_levels(result), float)[: len(counts)])
    births = np.asarray(result.birth_log_likelihood)[: len(counts)]
    columns = named_columns(result.samples)
    return anesthetic.NestedSamples(
        data=np.stack(list(columns.values()), axis=1)[: len(counts)],
        columns=_renamed(columns, _ANESTHETIC_COLUMNS),
        logL=levels,
        logL_birth=_birth_contours(levels, counts, births),
        logzero=-np.inf,
    )


@own_switches()
def to_arviz(result: Result, key: Array | None = None, num_samples: int | None = None) -> Any:
    """Equally weighted samples as ArviZ's `InferenceData`, or `DataTree` from ArviZ 1 on.

    Each run of a batch is a chain. By default, a chain has as many draws as the least `ess`.
    """
    arviz = import_extra("arviz", "arviz")
    size = max(int(np.min(result.ess)), 1) if num_samples is None else num_samples
    draws = result.resample(jax.random.key(0) if key is None else key, size)
    axes = np.ndim(result.log_z)
    leaves = named_leaves(draws)
    # A slash would make a group of the tree, and a variable cannot share an axis's name.
    names = [name.replace("/", "\u2215") for name in leaves]
    dimensions = [f"{n}_dim_{i}" for n, x in zip(names, leaves.values()) for i in range(x.ndim)]
    posterior = {
        name: leaf.reshape(-1, *leaf.shape[axes:])
        for name, leaf in zip(_renamed(names, ["chain", "draw", *dimensions]), leaves.values())
    }
    if int(arviz.__version__.partition(".")[0]) >= 1:
        data = arviz.from_dict({"posterior": posterior})
    else:
        data = arviz.from_dict(posterior=posterior)
    data.posterior.attrs.update(
        inference_library="jaxnest",
        log_z=np.asarray(result.log_z).tolist(),
        log_z_err=np.asarray(result.log_z_err).tolist(),
    )
    return data


def _as_tex(name: str) -> str:
    """GetDist sets every label as a formula, and reads # and ! as its own marks."""
    plain = name.translate(str.maketrans("\\^~&!#", "\u2216\u02c6\u223c\u214b\u01c3\u266f"))
    escaped = _SPECIAL_IN_TEX.sub(lambda match: "\\" + match[0], plain)
    return "\\mathrm{" + re.sub(r"\s", r"\\ ", escaped) + "}"


@own_switches()
def to_getdist(result: Result, **options: Any) -> Any:
    """The weighted samples as `getdist.MCSamples`, which gets the `options`, such as `ranges`.

    Names are the summary's, with an underscore for each space, * and ?, which GetDist refuses.
    """
    getdist = import_extra("getdist", "getdist")
    require_one_run(result, "to_getdist")
    columns, weights = named_columns(result.samples), np.asarray(result.weights, float)
    used = weights > np.finfo(float).eps * weights.max()
    log_posterior = np.asarray(result.log_likelihood, float)
    if result.log_prior is not None:
        log_posterior = log_posterior + np.asarray(result.log_prior)
    defaults = {
        "names": _renamed((_NOT_IN_GETDIST_NAMES.sub("_", name) for name in columns), ()),
        "labels": list(map(_as_tex, columns)),
        "sampler": "nested",
    }
    return getdist.MCSamples(
        samples=np.stack(list(columns.values()), axis=1)[used],
        weights=weights[used],
        loglikes=-log_posterior[used],
        **defaults | options,
    )
