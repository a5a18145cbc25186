"""What a Study accepts, and what its functions receive."""

import functools

import numpy as np
import pytest
from studies import run, simple

import lostat


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"generate": lambda rng, size: 0}, "generate needs an argument 'size'"),
        ({"methods": {"a": lambda date: 0}}, "did you mean 'data'"),
        ({"methods": {"a": 3}}, "must be a function"),
        ({"methods": {}}, "at least one method"),
        ({"methods": [len]}, "must be a mapping"),
        ({"factors": {"n": [1, 1.0]}}, "the level 1 twice"),
        ({"factors": {"n": []}}, "no levels"),
        ({"factors": {"n": [[1, 2]]}}, "mapping from label to object"),
        ({"factors": {"n": [np.nan]}}, "numbers or strings"),
        ({"factors": {"n": [1], "method": [1]}}, "the cube uses that name"),
        ({"factors": {"n": [1], "sample size": [1]}}, "as an argument"),
        ({"factors": {"n": [1], "confidence_level": [95]}}, "between 0 and 1"),
        ({"shared": {"n": len}}, "it is taken"),
        ({"shared": {"a": lambda b: 0, "b": lambda a: 0}}, "in a circle"),
        ({"where": lambda data: True}, "where needs an argument 'data'"),
        ({"replications": 2.5}, "whole number"),
        ({"seed": -1}, "whole number"),
        ({"estimands": ["a", "a"]}, "different names"),
    ],
)
def test_a_mistake_is_named_when_the_study_is_made(changes, message):
    with pytest.raises(ValueError, match=message):
        simple(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"replications": 10**10}, "results, and the limit is"),
        ({"factors": {"n": range(1000), "m": range(1000)}}, "cells, and the limit is"),
        ({"truth": lambda n: 1 / (n - 5)}, "truth fails at n=5: ZeroDivisionError"),
        ({"where": lambda n: n < 0}, "leaves out every cell"),
    ],
)
def test_a_mistake_is_named_before_a_cube_is_made(changes, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        run(simple(**changes), tmp_path / "cube")
    assert not (tmp_path / "cube").exists()


def test_functions_receive_what_they_declare(tmp_path):
    def method(data, /, truth, confidence_level, twice, extra=7, **factors):
        assert factors == {"alpha": 0.5, "size": [1, 2]}
        return {"estimate": data + truth + confidence_level + twice + extra}

    study = lostat.Study(
        "names",
        factors={"alpha": [0.5], "size": {"pair": [1, 2]}},
        generate=lambda size: 100.0 * sum(size),
        truth=lambda alpha: 20 * alpha,
        shared={"twice": lambda data: 2 * data},
        methods={"a": method, "b": functools.partial(lambda alpha: {"power": alpha}, alpha=3)},
        confidence_level=0.75,
        replications=2,
    )
    results = run(study, tmp_path).results.sel(alpha=0.5, size="pair", replication=1)
    assert results.estimate.sel({"method": "a"}) == 300 + 10 + 0.75 + 600 + 7
    assert results.power.sel({"method": "b"}) == 3


def test_a_method_that_changes_its_input_affects_nothing_else(tmp_path):
    def vandal(data, fit, weights):
        data[0][:], fit["mean"], weights[0] = 0, 0, 0
        return {"estimate": 0}

    def witness(data, fit, weights):
        return {"estimate": data[0].sum() + fit["mean"] + weights[0]}

    study = simple(
        factors={"weights": {"w": [100]}},
        generate=lambda: (np.ones(3), None),
        shared={"fit": lambda data: {"mean": 10}},
        methods={"vandal": vandal, "witness": witness},
    )
    assert (run(study, tmp_path).results.estimate.sel({"method": "witness"}) == 113).all()


def test_a_study_may_have_no_factors_and_no_truth(tmp_path):
    study = simple(factors=None, truth=None, generate=lambda rng: rng.normal(size=4))
    summary = run(study, tmp_path).summary().sel({"method": "z"})
    assert summary.n_ok == 30 and np.isnan(summary.coverage)
    assert summary.mean_length == pytest.approx(1.96)


def test_where_leaves_out_cells_and_methods(tmp_path):
    methods = {"a": lambda: {"estimate": 1}, "b": lambda: {"estimate": 2}}
    study = simple(methods=methods, where=lambda n, method: n == 5 or method == "b")
    status = run(study, tmp_path).results.status.isel(replication=0)
    assert status.to_numpy().tolist() == [[0, 0], [2, 0]]
    assert (run(simple(methods=methods), tmp_path).results.status == 0).all()


def test_null_marks_cells(tmp_path):
    summary = run(simple(null=lambda n: n == 20), tmp_path).summary()
    assert summary.is_null.to_numpy().tolist() == [False, True]


def test_truth_may_vary_by_replication_and_by_method(tmp_path):
    methods = {"a": lambda data: {"estimate": data[0]}}
    results = run(simple(truth=lambda data: data[0], methods=methods), tmp_path).results
    assert results.truth.dims == ("n", "replication")
    assert (results.truth == results.estimate).all()
    methods["own"] = lambda: {"estimate": 3, "truth": 1}
    cube = run(simple(truth=lambda data: data[0], methods=methods), tmp_path)
    assert cube.summary().bias.sel(n=5).to_numpy().tolist() == [0, 2]


def test_confidence_level_may_be_a_factor(tmp_path):
    from scipy import stats

    study = simple(
        factors={"n": [5], "confidence_level": [0.5, 0.99]},
        methods={"t": lambda data: stats.ttest_1samp(data, 0)},
    )
    results = run(study, tmp_path).results
    length = (results.high - results.low).squeeze().to_numpy()
    assert length[1] / length[0] == pytest.approx(stats.t.ppf(0.995, 4) / stats.t.ppf(0.75, 4))


@pytest.mark.parametrize("level", [5, 5.0, "5", "5.0"])
def test_a_level_is_the_same_however_it_is_written(level):
    assert simple().definition().changed(None, None, {"n": [level]}).factors["n"].levels == {"5": 5}


def test_new_levels_take_the_type_of_the_old():
    study = simple(factors={"n": [5], "sigma": [0.5]})
    factors = study.definition().changed(None, None, {"n": ["1e2"], "sigma": ["2"]}).factors
    assert [type(*factor.levels.values()) for factor in factors.values()] == [int, float]
    with pytest.raises(ValueError, match="are numbers, and 'many' is not"):
        study.definition().changed(None, None, {"n": ["many"]})
