import io
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import KEY, line_log_z, line_model, line_posterior

import jaxnest as jn


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO(), dpi=30)
    plt.close("all")


def test_corner_keeps_names_as_text(line_result):
    names = [r"$\not_a_formula^$", "b"]
    result = line_result.derive(lambda p: dict(zip(names, p.values())))
    assert [panel.get_xlabel() for panel in jn.plot.corner(result).axes[2:]] == names
    assert len(jn.plot.corner(result, ["b"]).axes) == 1
    with pytest.raises(ValueError, match="no parameter 'c'"):
        jn.plot.corner(result, ["c"])


def test_course_accumulates_all_of_z(line_result):
    assert jn.plot.course(line_result).axes[-1].lines[0].get_ydata()[-1] == pytest.approx(
        1, abs=0.01
    )


def test_checks_show_their_verdicts(line_result):
    titles = [panel.get_title().partition(":")[0] for panel in jn.plot.checks(line_result).axes]
    assert titles == ["insertion ranks", "volumes", "weights"]


def test_evidences():
    runs = jn.run_many(KEY, line_model(), 3)
    axes = jn.plot.evidences({"default": runs}, line_log_z()).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == [
        "default, classic",
        "default, importance",
    ]
    with pytest.raises(ValueError, match="needs one run"):
        jn.plot.course(runs)


def test_shrinkage_curves_agree_for_exact_shrinkages():
    radii = 0.5 * np.exp(-np.cumsum(np.random.default_rng(0).exponential(size=4000)) / 400)
    test = jn.shrinkage_test_from_runs(jn.problems.Pyramid(4, 1.0), -radii, live_counts=100)
    observed, expected = jn.plot.shrinkage(test).axes[1].lines[:2]
    np.testing.assert_allclose(observed.get_ydata(), expected.get_ydata(), atol=0.04)


def test_region_outlines_both_norms():
    axes = jn.plot.region(np.random.default_rng(0).uniform(0.4, 0.6, (50, 2))).axes[0]
    assert len(axes.collections) == 2


def test_corner_titles_give_medians_and_intervals(line_result):
    mean, covariance = line_posterior()
    for panel, centre, sd in zip(
        jn.plot.corner(line_result).axes[::3], mean, np.diag(covariance) ** 0.5
    ):
        numbers = [float(x) for x in re.findall(r"[\d.]+", panel.get_title())]
        assert numbers == pytest.approx([centre, sd, sd], abs=0.2 * sd)
    assert not jn.plot.corner(line_result, show_titles=False).axes[0].get_title()
