"""The start of a batch of annealed paths: a new fit to the posterior, with its gradients."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np
from jax import Array

from jaxnest.core import fits
from jaxnest.core.annealing import course_of
from jaxnest.core.bridge import refined_estimate, summed_excess
from jaxnest.core.nested import by_effective_size, nested_samples, resampled, weigh_nested
from jaxnest.core.paths import Candidates, start_paths
from jaxnest.core.slots import Samples
from jaxnest.core.state import Annealing, State, Stream, eval_limit
from jaxnest.core.task import OneBatch, count_values
from jaxnest.geometry.chart import Chart
from jaxnest.geometry.ellipsoids import Ellipsoid
from jaxnest.geometry.regression import fit_with_scores
from jaxnest.geometry.tails import Squeeze, fit_squeeze
from jaxnest.geometry.torus import Seam
from jaxnest.numerics.kernels import kernel
from jaxnest.numerics.normal import log_normal_density
from jaxnest.numerics.randomness import draw_uniform, words_at
from jaxnest.numerics.staging import array_module, branch, fetch
from jaxnest.results.evidence import normalise

# A peak with this share of the mass gets a component of its own.
_LEAST_SHARE_OF_MODE = 0.02
# Peaks that fill their list, yet hold so little of Z, are a few of countless ones. A component
# for each would be no better than one for all, and cost more at every leap.
_NATS_SHORT_OF_Z = 15
# Enough to stretch q over a second mode, and too little to spoil the fit to one.
_SHARE_OF_MISSED = 0.2
# An end of a path, or a sample that the draws missed, counts for at most this many of the others.
_MOST_TRUST = 25


def training_points(state: State) -> Array:
    """The paths' own ends count as much as all else, as only they are known to be independent.

    What the draws missed counts beyond its weight: it may be a mode that the rounds nearly lost.
    """
    refinement, own, nested = state.refinement, nested_samples(state), weigh_nested(state)
    assert refinement is not None and state.annealing is not None
    draws, ends = refinement.slots, state.annealing.slots
    plain = [
        (samples, by_effective_size(weights))
        for samples, weights in ((own, nested.weights), (draws.samples, draws.weights))
    ]
    xp, total = array_module(own.points), sum(weights.sum() for _, weights in plain)

    def with_share(share: float, samples: Samples, weights: Array) -> tuple[Samples, Array]:
        sizes = by_effective_size(weights)
        return samples, sizes * xp.minimum(share * total / xp.maximum(sizes.sum(), 1), _MOST_TRUST)

    missed = nested.weights * summed_excess(refinement, len(own.points))
    raised = [with_share(_SHARE_OF_MISSED, own, missed), with_share(1, ends.samples, ends.weights)]
    return resampled(plain + raised, state.settings.training_size).points


def backward_starts(state: State) -> Samples:
    """From the posterior that the draws found. Paths can measure what they miss of a mode only if
    some start in it, and the nested samples may have lost it.
    """
    settings, own, refinement = state.settings, nested_samples(state), state.refinement
    assert refinement is not None
    nested, xp = weigh_nested(state), array_module(state.num_evals)
    weights = xp.fmax(xp.exp(refined_estimate(refinement, nested, state.settings).log_weights), 0)
    of_nested, of_draws = xp.split(weights, [len(nested.weights)])
    of_nested = xp.where(weights.sum() > 0, of_nested, nested.weights)
    words = words_at(state.seed, state.tally.num_evals, Stream.TIES)
    offset = fetch(draw_uniform(words, (), own.points.dtype))
    sources = [(own, of_nested), (refinement.slots.samples, of_draws)]
    return resampled(sources, settings.num_paths - settings.refine_batch, offset)


def _num_modes(state: State) -> Array:
    xp = array_module(state.num_evals)
    if state.scouting is None:
        return xp.ones((), np.int32)
    log_mass, log_shares = normalise(state.scouting.peaks.log_mass)
    count = xp.sum(xp.exp(log_shares) > _LEAST_SHARE_OF_MODE)
    is_full = (state.scouting.peaks.log_mass > -np.inf).all()
    are_few_of_many = is_full & (log_mass < state.log_z - _NATS_SHORT_OF_Z)
    return xp.where(are_few_of_many, 1, xp.maximum(count, 1)).astype(np.int32)


@kernel(4)
def _fit_gaussian(
    points: Array, answer: tuple[Array, Array], seam: Seam, has_one_mode: Array, chart: Chart
) -> tuple[Squeeze, Ellipsoid]:
    z, (values, gradients) = chart.to_normal(points, seam), answer
    centre, rate = fit_squeeze(z)
    squeeze = Squeeze(centre, rate * has_one_mode)
    density = squeeze.density(
        z, values + log_normal_density(z), chart.normal_gradient(gradients, z, seam) - z
    )
    return squeeze, fit_with_scores(squeeze.apply(z), *density)


def opened(state: State, points: Array, answer: tuple[Array, Array], starts: Samples) -> Annealing:
    """With q fitted to the `points`, and the backward paths at these `starts`."""
    settings, annealing, xp = state.settings, state.annealing, array_module(state.num_evals)
    assert annealing is not None and state.refinement is not None
    seam, num_modes, count = state.refinement.seam, _num_modes(state), annealing.paths.room
    has_modes = (num_modes > 1) & (count > 1)
    fitted = _fit_gaussian(points, answer, seam, ~has_modes, settings.chart)
    # Their heights would undo the extra weight on what the draws missed.
    samples = Samples(points, xp.full(len(points), -np.inf, points.dtype))
    blank = annealing.paths.modes
    modes = branch(
        has_modes,
        lambda: fits.fit(samples, seam, blank.space, num_modes, settings.chart, count),
        lambda: jax.tree.map(xp.zeros_like, blank),
    )
    words = words_at(state.seed, state.tally.num_evals, Stream.PATH_STARTS)
    paths = start_paths(words, *fitted, modes, starts.points, seam, course_of(settings))
    return annealing._replace(
        paths=paths, starts=starts, clock=xp.full((), -1, np.int32), is_open=xp.ones((), bool)
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PathStart(OneBatch):
    """The `Task` of taking the gradients at the points that q is fitted to."""

    points: Array
    answer: tuple[Array, Array]

    @classmethod
    def begin(cls, state: State) -> Self:
        points = training_points(state)
        xp = array_module(points)
        return cls(
            cost=state.settings.cost_with_gradients(len(points)),
            block=state.settings.refine_batch,
            eval_limit=eval_limit(state),
            tally=state.tally,
            points=points,
            answer=(xp.zeros_like(points[:, 0]), xp.zeros_like(points)),
            is_told=xp.zeros((), bool),
        )

    @property
    def wants_gradients(self) -> bool:
        return True

    def ask(self) -> tuple[Self, Candidates]:
        return self, Candidates(self.points, np.True_)  # type: ignore[arg-type]

    def tell(self, request: Candidates, answer: tuple[Array, Array]) -> Self:
        tally, values = count_values(self.tally, answer[0], request.valid, self.cost, explores=True)
        return replace(self, tally=tally, answer=(values, answer[1]), is_told=~self.is_told)

    def end(self, state: State) -> State:
        state = replace(state, tally=self.tally)
        annealing = branch(
            self.is_told,
            lambda: opened(state, self.points, self.answer, backward_starts(state)),
            lambda: state.annealing,
        )
        return replace(state, annealing=annealing)
