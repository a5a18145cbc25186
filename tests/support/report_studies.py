"""Small, awkward studies for the tests of queries, tables, plots and reports."""

import itertools

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from scipy import special

import lostat

HOSTILE = ["<script>alert(1)</script>", "a_b & 50%", "=1+1", "$x^{ | *y* [z] \\", '-2+3,"q"']
LONG = "a mixture of two normal laws with unequal variances and rare large outliers"


def wald(center, error):
    return {
        "estimate": center,
        "standard_error": error,
        "low": center - 1.96 * error,
        "high": center + 1.96 * error,
        "pvalue": 2 * special.ndtr(-abs(center / error)),
    }


def mean(data):
    return wald(data.mean(), data.std(ddof=1) / np.sqrt(len(data)))


def median(data):
    return wald(np.median(data), 1.1 * data.std(ddof=1) / np.sqrt(len(data)))


def fragile(data):
    if data[0] > 1:
        raise ArithmeticError(f"<b>too large</b>: {data[0]:.3f}")
    return mean(data)


def normal(**changes):
    settings = {
        "name": "normal",
        "factors": {"mu": [0, -0.5], "n": [8, 20]},
        "generate": lambda rng, mu, n: rng.normal(mu, 1, n),
        "truth": lambda mu: mu,
        "methods": {"mean": mean, "median": median, "fragile": fragile},
        "null": lambda mu: mu == 0,
        "replications": 200,
        "seed": 3,
    }
    return lostat.Study(**settings | changes)


def over(factors, **changes):
    """A study whose factors do nothing but name cells."""
    plain = {"generate": lambda rng, **levels: rng.normal(size=8), "truth": 0, "null": None}
    return normal(factors=factors, **{"replications": 30} | plain | changes)


def hostile():
    methods = {HOSTILE[0]: mean, HOSTILE[2]: median, "_$a$": fragile}
    return over({"law": HOSTILE, "shift": [-1.5]}, name=HOSTILE[0], methods=methods)


def long_labels():
    methods = {f"{LONG} ({name})": mean for name in ("first", "second")}
    factors = {"the_distribution_of_the_errors": [f"{LONG} {i}" for i in range(3)]}
    return over(factors | {"design": [LONG, "b"]}, name=LONG, methods=methods)


def five_factors():
    factors = {"a": [1, 2], "b": ["x", "y"], "c": [0.1, 0.5], "d": [True, False], "e": [1, 10, 100]}
    return over(factors, methods={"mean": mean, "median": median})


def run(study, folder, **options):
    return lostat.run(study, folder / "cube.zarr", workers=0, progress=False, **options)


def unfinished(folder):
    """A cube whose run was stopped in its last cells."""
    from lostat.core.progress import Reporter
    from lostat.study import stages
    from lostat.study.options import Options

    cube = run(normal(replications=30), folder, factors={"n": [8]})
    with stages.planned(
        normal(replications=40), folder / "cube.zarr", Options(), Reporter("", False)
    ):
        return cube


def label_faults(figure):
    """Return the texts that leave the figure, and the pairs that overlap."""
    canvas, drawn, original = FigureCanvasAgg(figure), [], Text.draw
    canvas.draw()
    figure.set_layout_engine("none")

    def note(text, renderer):
        if text.get_visible() and text.get_text().strip():
            drawn.append((text.get_text(), text.get_window_extent(renderer).padded(-0.5)))

    Text.draw = note
    try:
        canvas.draw()
    finally:
        Text.draw = original
    assert drawn
    page = figure.bbox
    faults = [t for t, box in drawn if not (page.contains(*box.min) and page.contains(*box.max))]
    pairs = itertools.combinations(drawn, 2)
    return faults + [(a, b) for (a, one), (b, other) in pairs if one.overlaps(other)]
