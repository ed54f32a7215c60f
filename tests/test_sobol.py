"""The even draws of the final phase: each is uniform, and their sums have a true error bar."""

import jax
import numpy as np
import pytest
from cases import KEY, UNLIKELY
from scipy import stats

from jaxnest.numerics.randomness import open_uniform, to_gaussian_vectors
from jaxnest.numerics.sobol import even_uniform, variance_of_sum


def draws(size, batches, repeats=400):
    """Of shape (repeats, batches, 3, size)."""
    of_run = jax.vmap(lambda words, batch: even_uniform(words, batch, 3, size), (None, 0))
    words = jax.random.bits(KEY, (repeats, 4), np.uint32)
    return np.asarray(jax.jit(jax.vmap(of_run, (0, None)))(words, np.array(batches)), float)


def test_each_point_is_uniform_and_none_repeats_when_a_strand_starts_again():
    points = draws(64, [0, 5, 2048, 2053], repeats=2000)
    assert points.min() > 0 and points.max() < 1
    cells = np.ravel_multi_index((4 * points).astype(int).transpose(2, 0, 1, 3), (4, 4, 4))
    for of_one_row in cells[:, :, ::21].reshape(len(cells), -1).T:
        assert stats.chisquare(np.bincount(of_one_row, minlength=64)).pvalue > 1e-6
    assert np.mean(abs(points[:, :2] - points[:, 2:])) > 0.3


@pytest.mark.parametrize("size", [20, 101, 800])
def test_sums_beat_chance_and_scatter_by_their_error_bar(size):
    values = np.exp(draws(size, range(16)).sum(axis=2)) - (np.e - 1) ** 3
    errors = values.sum(axis=(1, 2))
    z = errors / np.sqrt([variance_of_sum(run.sum(axis=0)) for run in values])
    assert abs(z.mean()) < 0.25 and 0.8 < z.std() < 1.2
    as_if_independent = errors / np.sqrt(values[0].size * values.var())
    assert as_if_independent.std() < 0.5


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("ndim", [1, 2, 3, 40])
def test_vectors_are_standard_normal_and_one_number_sets_their_radius(ndim, x64):
    with jax.enable_x64(x64):
        uniform = np.array(open_uniform(KEY, (ndim + 1, 20_000)))
        uniform[-1, :2] = 2**-24, 1 - 2**-24
        vectors = np.asarray(jax.jit(to_gaussian_vectors)(uniform), float)
    for projection in vectors[0], vectors[-1], vectors.sum(axis=0) / ndim**0.5:
        assert stats.kstest(projection, "norm").pvalue > UNLIKELY / 10
    if ndim > 2:
        wanted = stats.chi.ppf(uniform[-1].astype(float), ndim)
        np.testing.assert_allclose(np.linalg.norm(vectors, axis=0), wanted, rtol=1e-4)
