"""Data in the containers that readers return, and functions written for other samplers."""

from collections import namedtuple
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray
from astropy import nddata, table, units
from astropy.io import fits
from cases import KEY, Y, assert_right, line_model, numpy_line_model
from jax.scipy.stats import norm
from scipy import special, stats

import jaxnest as jn
from jaxnest.model import cube_log_likelihood
from jaxnest.model.evaluation import trace_model

ONE = jn.priors.UnitCube(1)
FLUX = np.array([1.5, 2.0, 4.0])
QUICK = {"sampler": jn.Rejection(), "num_live": 100}


def value_at_half(log_likelihood, *args):
    return trace_model(jn.Model(log_likelihood, ONE, args)).at_point(jnp.full(1, 0.5), False)[0]


@pytest.mark.parametrize(
    "data",
    [
        fits.BinTableHDU.from_columns([fits.Column("FLUX", "D", array=FLUX)]).data,
        table.Table({"flux": FLUX, "unread": np.ma.masked_less(FLUX, 2)}),
        np.array([(x,) for x in FLUX], [("flux", ">f8")]),
        xarray.Dataset({"flux": ("time", FLUX)}, {"time": [3, 1, 2]}),
        xarray.Dataset({"other": ("flux", FLUX * 0)}, {"flux": FLUX}),
        pd.DataFrame({"flux": pd.array(FLUX, "Float64"), "band": list("ugr")}),
    ],
    ids=lambda data: type(data).__name__,
)
def test_tables(data):
    assert value_at_half(lambda u, rows: jnp.sum(u * rows["flux"]), data) == 3.75


def test_columns_are_attributes_too():
    assert value_at_half(lambda u, rows: rows.flux[2], pd.DataFrame({"flux": FLUX})) == 4


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (nddata.NDDataArray(FLUX, mask=FLUX > 3), r"args\[0\]\['flux'\]"),
        (table.MaskedColumn(FLUX, mask=FLUX > 3), r"args\[0\]\['flux'\]"),
    ],
)
def test_a_mask_is_never_dropped(data, name):
    with pytest.raises(ValueError, match=f"{name} is a masked array"):
        jn.Model(jnp.sum, ONE, ({"flux": data},))
    with pytest.raises(ValueError, match=f"{name} is a masked array"):
        value_at_half(lambda u, t: t["flux"][0], table.Table({"flux": np.ma.masked_less(FLUX, 2)}))


def test_a_unit_is_never_dropped_in_silence():
    with pytest.warns(jn.RunWarning, match=r"args\[0\]\['flux'\] in Jy, args\[1\]\[0\] in s"):
        jn.Model(jnp.sum, ONE, (table.QTable({"flux": FLUX * units.Jy}), [1 * units.s]))
    with pytest.raises(ValueError, match="low has the unit km"):
        jn.priors.Uniform(1 * units.km, 2000 * units.m)
    assert value_at_half(lambda u, x: x[0], FLUX * units.dimensionless_unscaled) == 1.5


def test_flags_and_sizes_may_steer_the_code():
    @jax.tree_util.register_dataclass
    @dataclass
    class Polynomial:
        coefficients: np.ndarray
        degree: int
        is_negated: bool
        label: str

    def log_likelihood(u, p):
        total = sum(p.coefficients[k] * u[0] ** k for k in range(p.degree + 1))
        return -total if p.is_negated and p.label == "a" else total

    assert value_at_half(log_likelihood, Polynomial(FLUX, 1, True, "a")) == -2.5
    assert value_at_half(log_likelihood, Polynomial(FLUX, 2, False, "a")) == 3.5


def with_gap(row, value=np.nan):
    return np.where(np.arange(len(Y)) == row, value, Y)


def test_nan_in_the_data_is_named_with_its_row():
    with pytest.raises(ValueError, match=r"args\[0\] holds NaN in row 7\. Drop"):
        jn.run(KEY, line_model(with_gap(7)))
    with pytest.raises(ValueError, match=r"args\[0\] holds NaN in row 3"):
        jn.run(KEY, numpy_line_model(with_gap(3)), **QUICK)
    rows = pd.DataFrame({"skipped": with_gap(1), "y": with_gap(5, np.inf)})
    model = jn.Model(lambda u, t: jnp.nansum(t.skipped) + jnp.sin(t.y * u).sum(), ONE, (rows,))
    with pytest.raises(ValueError, match=r"tried: args\[0\]\['y'\] holds inf in row 5\. Drop"):
        jn.run(KEY, model, **QUICK)
    hidden = with_gap(2)
    with pytest.raises(ValueError, match=r"shape \(12,\) that it reads outside args holds NaN"):
        jn.run(KEY, jn.Model(lambda u: jnp.sum(u * hidden), ONE), **QUICK)


def test_nan_that_the_likelihood_skips_is_fine():
    model = jn.Model(lambda u, y: jnp.nansum(u * y), ONE, (np.array([1.0, np.nan]),))
    assert_right(jn.run(KEY, model, **QUICK), np.log(np.e - 1))


Pair = namedtuple("Pair", ["mean", "count"])


def scale_in_place(u):
    u *= 4


@pytest.mark.parametrize(
    ("transform", "read", "vectorized"),
    [
        (scale_in_place, lambda p: p[..., 0], True),
        (lambda u: [4 * u[0]], lambda p: p[0], False),
        (lambda u: [np.ones(2), 4 * u[0]], lambda p: p[1], False),
        (lambda u: Pair(4 * u[0], 3), lambda p: p.mean * len(range(p.count)) / 3, False),
        (lambda u: {"a": {"b": 4 * u}}, lambda p: p["a"]["b"][..., 0], True),
    ],
    ids=["in place", "list", "ragged list", "named tuple", "nested dict"],
)
def test_forms_of_a_python_transform(transform, read, vectorized):
    model = jn.from_numpy(lambda p: -read(p), transform, 1, vectorized=vectorized)
    result = jn.run(KEY, model, **QUICK)
    assert_right(result, np.log(-np.expm1(-4) / 4))
    assert result.expectation(read) == pytest.approx(stats.truncexpon(4).mean(), abs=0.3)


def test_a_dict_of_parameters_under_jit():
    model = jn.from_numpy(lambda p: -p["x"], lambda u: {"x": 4 * u[0]}, 1)
    assert jax.jit(cube_log_likelihood)(model, jnp.full(1, 0.5)) == -2


def test_what_a_python_likelihood_may_return():
    def log_likelihood(u):
        return [0, np.zeros((1, 1)), [0.0], np.float32(-np.inf)][int(4 * u[0])]

    assert_right(jn.run(KEY, jn.from_numpy(log_likelihood, ONE), **QUICK), np.log(0.75))
    with pytest.raises(TypeError, match="one real number, but gave None"):
        jn.run(KEY, jn.from_numpy(lambda u: None, ONE), **QUICK)
    with pytest.raises(TypeError, match="neither returns nor changes"):
        jn.from_numpy(np.sum, lambda u: None, 1)


def test_coarse_floats_in_a_transform_are_named(float32):
    prior = jn.priors.Transform(lambda u: {"epoch": 6e7 + 100 * u[0], "depth": u[1], "n": 2.0}, 2)
    model = jn.Model(lambda p: norm.logpdf(p["epoch"] - 6e7, 40, 1.0), prior)
    with pytest.warns(jn.RunWarning, match=r"float64.*only a few values of epoch\.$"):
        jn.run(KEY, model, **QUICK)


@pytest.mark.slow
def test_coarse_floats_in_python_are_named_and_a_grid_is_not():
    def run(transform):
        model = jn.from_numpy(lambda t: -0.5 * ((t[0] - 1.7e18 - 5120) / 50) ** 2, transform, 1)
        return jn.run(KEY, model, **QUICK)

    with pytest.warns(jn.RunWarning, match=r"only a few values of x\[0\]"):
        run(lambda u: 1.7e18 + 4096 + 2048 * u)
    on_grid = jn.from_numpy(lambda x: -30.0 * (x[0] != 0.1), lambda u: np.floor(20 * u) / 10, 1)
    assert_right(jn.run(KEY, on_grid, **QUICK), np.log(0.05))


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior", [jn.priors.Uniform(-1e12, [1e12] * 3), jn.priors.Normal(np.zeros(3), 1e12)]
)
def test_a_prior_far_wider_than_the_posterior(prior):
    density = 0.5 if isinstance(prior, jn.priors.Uniform) else stats.norm.pdf(special.ndtri(0.5))
    result = jn.run(KEY, jn.Model(lambda x: norm.logpdf(x, 3.0).sum(), prior))
    assert_right(result, 3 * np.log(density / 1e12), most_error=0.01)
