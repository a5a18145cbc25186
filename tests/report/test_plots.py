"""Plots draw the stored numbers, and keep their labels apart and inside the figure."""

import numpy as np
import pytest
from report_studies import HOSTILE, label_faults

import lostat
from lostat.cli import main

SAMPLE = np.random.default_rng(0).normal(size=(30, 2))


@pytest.mark.parametrize("kind", ["coverage", "length", "zip", "nested-loop"])
def test_an_awkward_study_has_legible_labels(kind, awkward):
    assert label_faults(lostat.plot(awkward, kind)) == []


def test_a_curve_holds_the_coverage_and_the_nominal_level(cubes):
    cube = cubes("normal").select(mu=0)
    drawn = [list(line.get_ydata()) for line in lostat.plot(cube, "coverage", x="n").axes[0].lines]
    for method in ("mean", "median"):
        assert cube.summary().coverage.sel({"method": method}).values.ravel().tolist() in drawn
    assert [0.95, 0.95] in drawn


def test_a_surface_holds_the_power(cubes):
    cube = cubes("normal").select(method="mean")
    figure = lostat.plot(cube, "power", x="n", y="mu", alpha=0.1)
    panel = figure.axes[0]
    drawn = (panel.images or panel.collections)[0].get_array()
    assert sorted(drawn.ravel()) == sorted(cube.summary(0.1).rejection_rate.values.ravel())
    assert label_faults(figure) == []


def test_dollars_in_a_label_are_not_mathematics(cubes):
    figure = lostat.plot(cubes("hostile"), "coverage")
    texts = [text.get_text() for text in figure.legends[0].get_texts()]
    assert r"_\$a\$" in texts and HOSTILE[0] in texts


@pytest.mark.parametrize(
    "result",
    [
        lambda: lostat.loci([14, 6, 5, 3, 2], lostat.models.MultinomialMax(), rng=1),
        lambda: lostat.empirical.mean(SAMPLE[:, 0]),
        lambda: lostat.empirical.mean(SAMPLE),
        lambda: lostat.restricted.region(SAMPLE, SAMPLE[::-1, 0], method="f"),
    ],
    ids=["trial points", "profile", "contours", "ellipse"],
)
def test_a_single_result_is_drawn(result):
    figure = lostat.plot(result())
    assert figure.axes[0].lines and label_faults(figure) == []


@pytest.mark.parametrize(("ending", "start"), [("pdf", b"%PDF"), ("png", b"\x89PNG")])
def test_the_command_writes_a_file(ending, start, cubes, tmp_path):
    out = tmp_path / f"power.{ending}"
    assert main(["plot", cubes("normal").view.folder.location, "--kind=power", f"--out={out}"]) == 0
    assert out.read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "zipp"}, "did you mean 'zip'"),
        ({"kind": "trials"}, "no trial points"),
        ({"x": "m"}, "'m'"),
        ({"kind": "zip", "x": "n"}, "does not apply"),
    ],
)
def test_a_mistake_is_named(options, message, cubes):
    with pytest.raises(ValueError, match=message):
        lostat.plot(cubes("normal"), **options)
