"""How the results of methods are read, and how failures are kept."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import run, simple

from lostat.core.errors import RunError
from lostat.study.definition.labels import BadResult
from lostat.study.definition.outputs import OutputReader


def read(result, estimands=None, truth=0.0):
    return OutputReader(estimands, ["n"], 0.9).read(result, lambda: truth)


def test_scipy_results_are_read():
    x = np.array([1.0, 2, 4, 8])
    test = stats.ttest_1samp(x, 0)
    low, high = test.confidence_interval(0.9)
    assert read(test) == {
        "pvalue": test.pvalue,
        "statistic": test.statistic,
        "low": low,
        "high": high,
    }
    boot = stats.bootstrap((x,), np.mean, n_resamples=50, method="basic", rng=1)
    assert read(boot) == boot.confidence_interval._asdict() | {
        "standard_error": boot.standard_error
    }


def test_mappings_are_read():
    assert read({"low": 1, "pvalue": None}) == {"low": 1, "high": np.inf}
    assert read(pd.Series({"estimate": 2.0})) == {"estimate": 2}
    assert read({"covered": False, "low": np.nan, "high": np.nan})["covered"] == 0


def test_a_region_is_asked_whether_it_holds_the_truth():
    ball = SimpleNamespace(contains=lambda point: np.hypot(*point) < 1, volume=np.pi)
    result = SimpleNamespace(region=ball, estimate=np.zeros(2))
    assert read(result, truth=[0.1, 0.1]) == {"covered": 1, "volume": np.pi}
    assert read(ball, ["a", "b"], truth={"b": 2, "a": 0})["covered"] == 0


@pytest.mark.parametrize(
    "result",
    [{"estimate": [1, 2]}, {"estimate": {"b": 2, "a": 1}}, [{"estimate": 1}, {"estimate": 2}]],
)
def test_estimands_are_read(result):
    assert read(result, ["a", "b"])["estimate"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("result", "estimands", "message"),
    [
        ({"estimate": np.nan}, None, "estimate is NaN"),
        ({"estimate": [1, np.nan]}, ["a", "b"], "estimate is NaN"),
        ({"estimate": [1, 2]}, None, "no estimands"),
        ({"estimate": 1}, ["a", "b"], "2 estimands"),
        ({"estimate": "1"}, None, "not a number"),
        ({"estimate": 1j}, None, "not a number"),
        ({"covered": 0.5}, None, "true or false"),
        ({"coverage": 1}, None, "the cube uses"),
        ({"n": 1}, None, "a factor has"),
        ({"../up": 1}, None, "plain name"),
        ({}, None, "no number"),
        ((0.1, 0.2), None, "returned a tuple"),
        (None, None, "returned a NoneType"),
    ],
)
def test_what_cannot_be_stored_is_named(result, estimands, message):
    with pytest.raises(BadResult, match=message):
        read(result, estimands)


def test_estimands_get_a_dimension(tmp_path):
    study = simple(
        estimands=["a", "b"],
        truth=lambda: [0, 5],
        methods={"m": lambda: {"estimate": [1, 3], "low": [-1, 0], "high": [1, 1]}},
    )
    summary = run(study, tmp_path).summary().sel({"n": 5, "method": "m"})
    assert summary.bias.to_series().to_dict() == {"a": 1, "b": -2}
    assert summary.coverage.to_series().to_dict() == {"a": 1, "b": 0}


def test_failures_and_warnings_are_counted_and_never_redrawn(tmp_path):
    def fragile(data):
        if data[0] > 0.5:
            raise ValueError("too large")
        if data[0] < -0.5:
            warnings.warn("small", stacklevel=1)
        return {"estimate": data[0], "covered": True}

    study = simple(methods={"fragile": fragile, "first": lambda data: {"estimate": data[0]}})
    cube = run(study, tmp_path)
    first = cube.results.estimate.sel({"method": "first"}, drop=True).load()
    assert (cube.results.status.sel({"method": "fragile"}) == (first > 0.5)).all()
    tally = cube.messages().set_index(["kind", "message"])["count"].to_dict()
    assert tally == {
        ("exception", "ValueError: too large"): (first > 0.5).sum(),
        ("warning", "UserWarning: small"): (first < -0.5).sum(),
    }
    summary = cube.summary().sel({"method": "fragile"})
    assert (summary.coverage == 1).all()
    assert (summary.coverage_with_failures == (first <= 0.5).mean("replication")).all()


def test_a_failure_of_an_input_fails_the_methods_that_use_it(tmp_path):
    study = simple(
        shared={"root": lambda data: 1 / int(data[0] > 0)},
        methods={"user": lambda root: {"estimate": root}, "other": lambda: {"estimate": 1}},
    )
    messages = run(study, tmp_path).messages()
    assert messages.method.tolist() == ["user"]
    assert messages.message[0].startswith("in the shared value 'root': ZeroDivisionError")


def test_a_method_that_never_works_stops_the_run_until_it_is_fixed(tmp_path):
    def buggy(data):
        return {"estimate": data.meen()}

    for _ in range(2):
        with pytest.raises(RunError, match=r"(?s)'m' failed on its first 20.*data\.meen\(\)"):
            run(simple(methods={"m": buggy}), tmp_path)
    fixed = simple(methods={"m": lambda data: {"estimate": data.mean()}})
    assert (run(fixed, tmp_path).results.status == 0).all()


def test_a_method_that_fails_in_one_cell_only_goes_on(tmp_path):
    study = simple(methods={"m": lambda n: {"estimate": 1 / (n - 5)}})
    assert run(study, tmp_path).summary().n_failed.squeeze().to_numpy().tolist() == [30, 0]


def test_drawing_from_a_captured_generator_is_refused(tmp_path):
    captured = np.random.default_rng(1)
    with pytest.raises(ValueError, match="generator that it captured"):
        run(simple(generate=lambda n: captured.normal(size=n)), tmp_path)


@pytest.mark.parametrize("passes_rng", [False, True])
def test_drawing_from_the_global_generator_is_reported(passes_rng, tmp_path, capsys):
    law = stats.norm()
    run(
        simple(generate=lambda rng, n: law.rvs(n, random_state=rng if passes_rng else None)),
        tmp_path,
    )
    assert ("global random generator" in capsys.readouterr().err) != passes_rng
