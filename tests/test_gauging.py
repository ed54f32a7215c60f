"""Modes that the rounds lose in many dimensions, whose peaks must then stand in for them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, assert_right, assert_same, state_at
from scipy import special, stats

import jaxnest as jn
from jaxnest.core import gauging, importance, settings
from jaxnest.core.state import Phase
from jaxnest.geometry.ellipsoids import Ellipsoid
from jaxnest.geometry.mixture import blank_mixture
from jaxnest.geometry.peaks import blank_peaks

NDIM = 40
MIDDLE = np.zeros(NDIM)


def laplace(log_density, width):
    """In every row, a round peak at the origin."""
    blank, height = blank_peaks(NDIM, np), log_density(MIDDLE)
    log_mass = height - stats.norm.logpdf(MIDDLE, 0, width).sum()
    heights = {"height": height, "log_mass": log_mass}
    heights = {name: np.full_like(blank.height, value) for name, value in heights.items()}
    return blank._replace(shape=blank.shape.scaled(width), **heights)


def gauged(log_density, width, convert=np.asarray):
    peaks = jax.tree.map(convert, laplace(log_density, width))
    with np.errstate(invalid="ignore"):
        return gauging.widened(peaks, convert(log_density(gauging.on_shells(peaks.shape))))


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
@pytest.mark.parametrize("df", [5, 30])
def test_a_peak_with_heavy_tails_gets_the_width_of_its_mass(df, convert):
    """A Student's t has most of it at its scale, which is 1 here, and not at its top's width."""
    log_density = stats.multivariate_t(MIDDLE, df=df).logpdf
    at_top = (df / (df + NDIM)) ** 0.5
    peaks = gauged(log_density, at_top, convert)
    assert laplace(log_density, at_top).log_mass[0] < -7
    assert peaks.shape.axes[0, 0, 0] == pytest.approx(1, rel=0.02)
    assert peaks.log_mass[0] == pytest.approx(-0.5 * np.log(1 + NDIM / df), abs=0.1)


@pytest.mark.parametrize(
    "change",
    [
        lambda r: 0 * r,
        lambda r: -(r**4),
        lambda r: np.where(r > 3, -np.inf, 0),
        lambda r: np.nan * r,
    ],
    ids=["Gaussian", "light tails", "walls", "undefined"],
)
def test_other_peaks_stay_as_they_are(change):
    def log_density(x):
        radius = np.linalg.norm(x, axis=-1)
        return stats.norm.logpdf(x).sum(axis=-1) + np.where(radius > 0, change(radius), 0)

    peaks = gauged(log_density, 1.0)
    assert peaks.shape.axes[0, 0, 0] == pytest.approx(1)
    assert peaks.log_mass[0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("place", "weight"), [(0.0, 0), (9.0, 0.05 / 1.05)])
def test_a_fit_covers_a_peak_only_if_held_out_samples_can_tell(place, weight):
    """Of two peaks, the fit has the large one, and a needle that is as high as the small one."""
    peaks = laplace(lambda x: stats.norm.logpdf(x).sum(), 1.0)
    log_shares = np.r_[np.log([0.1, 0.9]), np.full(len(peaks.height) - 2, -np.inf)]
    peaks = peaks._replace(height=peaks.height + log_shares, log_mass=log_shares)
    peaks.shape.centre[1] = 9
    both = jax.tree.map(lambda leaf: leaf[:2], peaks.shape).scaled(np.array([[[0.5]], [[1]]]))
    mixture = blank_mixture(NDIM, 2, np)._replace(
        frame=Ellipsoid(MIDDLE, np.eye(NDIM), np.eye(NDIM)),
        components=both,
        weights=np.array([0.001, 0.999]),
    )
    witnesses = np.repeat([MIDDLE + place, MIDDLE + 9], [10, 90], axis=0)
    weights = importance.weigh_peaks(mixture, peaks, 0.0, np.True_, witnesses)
    np.testing.assert_allclose(weights[:2], [weight, 0])


def heavy_modes(ndim, df):
    """The narrow one holds 30% of Z, but only 1 in 400 of the early contours. ln Z is 0."""
    widths = 0.012 * np.array([1, 400 ** (-1 / ndim)])
    log_heights = np.log([0.7, 0.3]) - ndim * np.log(widths * (df * np.pi) ** 0.5)
    log_heights += special.gammaln((df + ndim) / 2) - special.gammaln(df / 2)

    def log_likelihood(u):
        squares = jnp.sum((u - np.array([[0.35], [0.65]])) ** 2, axis=1) / widths**2
        return jax.nn.logsumexp(log_heights - (df + ndim) / 2 * jnp.log1p(squares / df))

    return jn.Model(log_likelihood, jn.priors.UnitCube(ndim))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxnest.RunWarning")
def test_a_lost_mode_with_heavy_tails_comes_back_whole(monkeypatch):
    model = heavy_modes(NDIM, df=10)
    runs = jn.run_many(KEY, model, 7, num_live=400)
    assert_right(runs, 0.0)
    assert np.median(runs.log_z_err) < 0.05  # paths can be slow on such tails, and then say so
    monkeypatch.setattr(settings, "_LEAST_GAUGED_DIMENSIONS", np.inf)
    runs = jn.run_many(KEY, model, 12, num_live=400)
    assert np.min(runs.log_z / runs.log_z_err) < -4.5


@pytest.mark.extended
def test_gauging_is_the_same_after_a_checkpoint_and_under_jit(tmp_path):
    model = heavy_modes(8, df=4)
    state = state_at(Phase.GAUGING, model, sampler=jn.Hamiltonian(), num_live=100)
    jn.save(tmp_path / "before.npz", state, model)
    before = np.array(state.scouting.peaks.log_mass)
    fused, state = jax.jit(jn.step)(state, model), jn.step(state, model)
    assert np.any(state.scouting.peaks.log_mass > before)
    np.testing.assert_allclose(fused.scouting.peaks.log_mass, state.scouting.peaks.log_mass)
    jn.save(tmp_path / "after.npz", state, model)
    whole = jn.resume(state, model)
    for name in ("before.npz", "after.npz"):
        assert_same(jn.resume(jn.load(tmp_path / name, model), model), whole)
