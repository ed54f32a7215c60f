"""Parameters that each have several solutions, and the redraws that keep the right ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, assert_right
from jax.scipy.stats import norm
from scipy import stats

import jaxnest as jn
from jaxnest.samplers import chains, hamiltonian
from jaxnest.samplers import slice as slices


def test_a_redraw_takes_one_coordinate_from_its_prior():
    points = np.full((3000, 2), 0.25)
    live = jn.LivePoints(points, *np.zeros(4), periodic=(False, False), normal=(False, True))
    new = np.asarray(chains.redrawn(*jax.random.uniform(KEY, (2, len(points))), points, live))
    has_moved = new != points
    assert np.all(has_moved.sum(axis=1) == 1)
    for axis, prior in enumerate([stats.uniform, stats.norm]):
        assert stats.kstest(new[has_moved[:, axis], axis], prior.cdf).pvalue > 1e-5


def seen_through_sines(ndim, noise):
    """Each parameter is measured roughly, and its sine precisely. Z is a product of integrals.

    The data are fixed, since about half of such sets are easy enough without redraws.
    """
    rng, grid = np.random.default_rng(76), np.linspace(-6, 6, 60_001)[:, None]
    true = rng.normal(size=ndim)
    rough, sines = rng.normal(true, 0.35), rng.normal(np.sin(2.5 * true), noise)

    def terms(x):
        return norm.logpdf(rough, x, 0.35) + norm.logpdf(sines, jnp.sin(2.5 * x), noise)

    log_z = np.log(np.trapezoid(np.exp(terms(grid)) * stats.norm.pdf(grid), grid, axis=0)).sum()
    return jn.Model(lambda x: terms(x).sum(), jn.priors.Normal(np.zeros(ndim))), log_z


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The check of")
@pytest.mark.parametrize(("ndim", "noise"), [(16, 0.03), (24, 0.1)], ids=["steps", "leaps"])
def test_the_right_solutions_do_not_die_out(ndim, noise, monkeypatch, request):
    model, log_z = seen_through_sines(ndim, noise)
    assert_right(jn.run_many(KEY, model, 2, num_live=400), log_z, most_error=1)
    monkeypatch.setattr(slices, "_STEPS_PER_REDRAW", 10**6)
    monkeypatch.setattr(hamiltonian, "_LEAPS_PER_REDRAW", 10**6)
    jax.clear_caches()
    request.addfinalizer(jax.clear_caches)
    runs = (jn.run(key, model, num_live=400) for key in jax.random.split(KEY, 10))
    assert any(run.log_z < log_z - 1 for run in runs)
