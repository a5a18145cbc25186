"""How the results of methods are read, and how failures are kept."""

import warnings
from collections import namedtuple
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.meta_analysis import combine_effects
from studies import run, simple

import lostat
from lostat.core.errors import RunError
from lostat.study.definition.labels import BadResult
from lostat.study.definition.outputs import OutputReader

Own = namedtuple("Own", "estimate se lower upper")


@dataclass
class Limits:
    low: float
    ci_upp: float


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
        ({"estimate": [np.nan, None]}, ["a", "b"], "estimate is NaN"),
        ({"estimate": 1.0, "pvalue": np.nan}, None, "pvalue is NaN"),
        ({"low": 0.0, "upper": 1.0}, None, "one limit and 'upper'"),
        ({"ci_lo": 0.0, "high": 1.0}, None, "one limit and 'ci_lo'"),
        ({"pvalue": -2.0}, None, "pvalue is -2"),
        ({"pvalue": True}, None, "pvalue is True"),
        ({"pvalue": [0.1, np.False_]}, ["a", "b"], "pvalue is False"),
        ({"pvalue": np.array([True, False])}, ["a", "b"], "pvalue is True"),
        ({"standard_error": -0.5}, None, "standard_error is -0.5"),
        ([{"standard_error": 1}, {"standard_error": -3}], ["a", "b"], "standard_error is -3"),
        ({"estimate": {"a": 1, "c": 2}}, ["a", "b"], "without the estimand 'b'"),
        ({"estimate": pd.Series([1, 2, 3], [*"xyz"])}, ["a", "b"], "without the estimand 'a'"),
        ({"estimate": pd.Series([1, 2, 3], [*"aba"])}, ["a", "b"], "'a' more than once"),
        ({"pvalue": pd.Series({"c": 0.5})}, ["a", "b"], "without the estimand 'a'"),
        (pd.DataFrame({"2.5 %": [1], "97.5 %": [2]}), None, "another level than the study's 0.9"),
        (pd.DataFrame({"[0.025": [1], "0.975]": [2]}), None, "another level"),
        ({"estimate": np.ma.masked}, None, "no number"),
        ({"pieces": [(2, 1)]}, None, "low above its high"),
        ({"lostat_length": 1}, None, "the cube uses"),
        ({"k": [1, "x"]}, ["a", "b"], "not a number"),
        ("0.5", None, "returned a str"),
        (True, None, "returned a bool"),
        ({"estimate": [1, 2]}, None, "no estimands"),
        ({"estimate": 1}, ["a", "b"], "2 estimands"),
        ({"estimate": "1"}, None, "not a number"),
        ({"estimate": 1j}, None, "not a number"),
        ({"covered": 0.5}, None, "true or false"),
        ({"coverage": 1}, None, "the cube uses"),
        ({"n": 1}, None, "a factor or a setting has"),
        ({"../up": 1}, None, "plain name"),
        ({}, None, "no number"),
        ((0.1, 0.2, 0.3), None, "no pair of limits"),
        (None, None, "returned a NoneType"),
    ],
)
def test_what_cannot_be_stored_is_named(result, estimands, message):
    with pytest.raises(BadResult, match=message):
        read(result, estimands)


@pytest.mark.parametrize(
    ("result", "estimands", "expected"),
    [
        (2, None, {"estimate": 2}),
        (np.array(2.0), None, {"estimate": 2}),
        ((1, 2), None, {"low": 1, "high": 2}),
        (np.array([[1, 2]]), None, {"low": 1, "high": 2}),
        (pd.Series([1, 2]), None, {"low": 1, "high": 2}),
        ((None, 2), None, {"low": -np.inf, "high": 2}),
        ((1, 2), "ab", {"estimate": [1, 2]}),
        (np.array([1, 2]), "ab", {"estimate": [1, 2]}),
        ([(1, 2), None], "ab", {"low": [1, np.nan], "high": [2, np.nan]}),
        (np.array([[1, 2], [3, 4]]), "ab", {"low": [1, 3], "high": [2, 4]}),
        (pd.Series({"c": 0, "b": 2, "a": 1}), "ab", {"estimate": [1, 2]}),
        (pd.Series({"high": 3, "b": 2, "a": 1}), "ab", {"estimate": [1, 2]}),
        (pd.Series({"pvalue": 0.5, "k": 2}), "ab", {"pvalue": 0.5, "k": 2}),
        ({"b": (3, 4), "a": (1, 2)}, "ab", {"low": [1, 3], "high": [2, 4]}),
        ({"low": 1, "high": 2}, ["low"], {"low": 1, "high": 2}),
        ({"estimate": xr.DataArray([2, 1], [("x", ["b", "a"])])}, "ab", {"estimate": [1, 2]}),
        ({"estimate": pd.Series([2, 1], [0.1 + 0.2, 1.0])}, ["1", "0.3"], {"estimate": [1, 2]}),
        (pd.DataFrame([[3, 4], [1, 2]], ["b", "a"]), "ab", {"low": [1, 3], "high": [2, 4]}),
        (pd.DataFrame({"b": [2], "a": [1]}, ["estimate"]), "ab", {"estimate": [1, 2]}),
        (pd.DataFrame({"term": ["b", "a"], "p.value": [0, 1]}), "ab", {"pvalue": [1, 0]}),
        ({"estimate": {"a": None, "b": None}, "model": ""}, "ab", {"model": "(empty)"}),
        (pd.DataFrame({"5 %": [1], "95 %": [2]}), None, {"low": 1, "high": 2}),
        (
            pd.DataFrame({"5%": [1], "50%": [2], "95%": [3]}),
            None,
            {"low": 1, "50%": 2, "high": 3},
        ),
        ({"estimate": {"a": 1, "b": None}}, "ab", {"estimate": [1, np.nan]}),
        ({"estimate": [np.ma.masked, 2]}, "ab", {"estimate": [np.nan, 2]}),
        ({"estimate": np.ma.array([1, 2], mask=[1, 0])}, "ab", {"estimate": [np.nan, 2]}),
        ({"estimate": pd.array([1, None])}, "ab", {"estimate": [1, np.nan]}),
        ([{"estimate": np.nan}, {"estimate": 2}], "ab", {"estimate": [np.nan, 2]}),
        ({"estimate": 1, "k": np.nan}, None, {"estimate": 1, "k": np.nan}),
        ({"estimate": 1, "k": np.ma.masked, "j": pd.NA}, None, {"estimate": 1}),
        ({"estimate": 1, "low": np.ma.masked, "high": 2}, None, {"estimate": 1}),
        ({"model": "x + z", "none": ""}, None, {"model": "x + z", "none": "(empty)"}),
        ({"model": {"b": "x", "a": None}}, "ab", {"model": np.array(["", "x"], dtype=object)}),
        ({"pieces": [(0, 2), (1, 3)]}, None, {"low": 0, "high": 3}),
        ({"pieces": []}, None, {"low": np.inf, "high": -np.inf}),
        (Own(1, 2, 0, 3), None, {"estimate": 1, "standard_error": 2, "low": 0, "high": 3}),
        (SimpleNamespace(pvalue=0.5, params=np.ones(3), se="HC3"), None, {"pvalue": 0.5}),
        (Limits(0, 3), None, {"low": 0, "high": 3}),
        (SimpleNamespace(estimate=1, lower=0), None, {"estimate": 1}),
        ({"low": 0, "high": np.inf, "upper": 1}, None, {"low": 0, "high": np.inf, "upper": 1}),
        (pd.DataFrame({"ci_low": [0], "top": [1]}), None, {"ci_low": 0, "top": 1}),
        (pd.DataFrame({"X5..": [1], "X95..": [2]}), None, {"low": 1, "high": 2}),
        (pd.Series({"Estimate": 2, "Pr(>|t|)": 0.5}), None, {"estimate": 2, "pvalue": 0.5}),
        (pd.DataFrame({"PR(>F)": [0, 1]}, ["b", "a"]), "ab", {"pvalue": [1, 0]}),
        (pd.DataFrame({"g": ["b", "a"], "estimate": [2, 1]}), "ab", {"estimate": [1, 2]}),
        (pd.DataFrame({"time": [2, 1], "estimate": [7, 5]}), "12", {"estimate": [5, 7]}),
        ([{"term": x, "estimate": i} for i, x in enumerate("cba")], "ab", {"estimate": [2, 1]}),
        ({"term": ["b", "a"], "estimate": [2, 1], "k": 3}, "ab", {"estimate": [1, 2], "k": 3}),
        ({"term": [2, 1], "estimate": [5, 7]}, "12", {"term": [2, 1], "estimate": [5, 7]}),
        ({"pieces": 2}, None, {"pieces": 2}),
        ({"pieces": [2, 1]}, "ab", {"pieces": [2, 1]}),
    ],
)
def test_results_are_read_as_people_have_them(result, estimands, expected):
    np.testing.assert_equal(read(result, estimands and list(estimands)), expected)


@pytest.mark.parametrize(
    ("result", "estimands", "message"),
    [
        ({"pvalue": 1.4}, None, "above 1"),
        ({"pvalue": pd.Series({"b": 0.5})}, ["a"], "taken in order"),
        ({"low": 2.0, "high": 1.0}, None, "low is above high"),
        ([(1, 2), (4, 3)], ["a", "b"], "low is above high"),
        ({"estimate": pd.Series([1, 2], ["x", "y"])}, ["a", "b"], "taken in order"),
    ],
)
def test_a_doubtful_result_is_kept_with_a_warning(result, estimands, message):
    with pytest.warns(lostat.LostatWarning, match=message):
        assert read(result, estimands)


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.normal(size=(40, 3)), columns=["y", "x", "z"])


def test_a_statsmodels_fit_is_read_by_label_at_the_studys_level(frame):
    fit, names = smf.ols("y ~ x + z", frame).fit(), ["z", "x"]
    low, high = fit.conf_int(0.1).loc[names].to_numpy().T
    expected = {"estimate": fit.params, "standard_error": fit.bse, "pvalue": fit.pvalues}
    expected = {key: x[names].to_numpy() for key, x in expected.items()}
    expected |= {"low": low, "high": high, "statistic": fit.tvalues[names].to_numpy()}
    np.testing.assert_equal(read(fit, names), expected)
    on_arrays = sm.OLS(frame.y.to_numpy(), sm.add_constant(frame[["x", "z"]].to_numpy())).fit()
    table = fit.summary2(alpha=0.1).tables[1]
    for found in (
        read(table, names),
        read(fit.t_test("z, x"), names),
        read(on_arrays, ["x2", "x1"]),
    ):
        for key, values in expected.items():
            np.testing.assert_allclose(found[key], values)
    assert read(fit.t_test("x - z"))["estimate"] == pytest.approx(fit.params.x - fit.params.z)
    assert read(fit.f_test("x, z")) == pytest.approx(
        {"pvalue": fit.f_pvalue, "statistic": fit.fvalue}
    )
    penalized = smf.ols("y ~ x + z", frame).fit_regularized(alpha=0.01)
    assert list(read(penalized, names)) == ["estimate"]
    with pytest.raises(BadResult, match=r"3 coefficients \(Intercept, x, z\); name those"):
        read(fit)


@settings(max_examples=12)
@given(st.lists(st.permutations(["a", "b", "c", "other"]), min_size=6, max_size=6))
def test_the_order_of_labels_changes_no_measure(tmp_path_factory, orders):
    def summary(orders):
        def labelled(values, which):
            return pd.Series(values, ["a", "b", "c", "other"])[orders[which]]

        def table(data):
            limits = pd.DataFrame({"low": labelled(data - 1, 3), "high": labelled(data + 2, 3)})
            return limits.assign(estimate=labelled(data, 0))

        def mapping(data):
            pvalue = labelled(stats.norm.sf(data), 2).to_dict()
            return {"estimate": labelled(data, 0), "low": labelled(data - 1, 1), "pvalue": pvalue}

        study = simple(
            factors={},
            generate=lambda rng: rng.normal([0, 2, 4, 6]),
            estimands=["a", "b", "c"],
            truth=lambda: labelled([0, 2, 4, 6], 4),
            null=lambda: labelled([True, False, False, True], 5).to_dict(),
            methods={"table": table, "mapping": mapping, "bare": lambda data: labelled(data, 2)},
            replications=8,
        )
        return run(study, tmp_path_factory.mktemp("labels")).summary().drop_vars("seconds")

    if not _IN_ORDER:
        _IN_ORDER.append(summary([["a", "b", "c", "other"]] * 6))
        assert (abs(_IN_ORDER[0].bias) < 1.5).all()  # a wrong match would be off by 2 or more
    xr.testing.assert_identical(summary(orders), _IN_ORDER[0])


_IN_ORDER = []


def test_absent_values_strings_and_pieces_are_stored(tmp_path):
    def method(replication):
        odd = replication % 2
        return [
            {"estimate": 1.0, "pieces": [(9, 10), (0, 1)], "model": ["small", "größer"][odd]},
            {"estimate": 2.0 if odd else None, "model": None, "k": np.nan},
        ]

    study = simple(estimands=["a", "b"], truth=[5, 0], methods={"m": method}, replications=2)
    cube = run(study, tmp_path)
    results = cube.results.isel(n=0, method=0).load()
    assert (results.status == 0).all() and "k" not in results
    np.testing.assert_equal(results.estimate.to_numpy(), [[1, np.nan], [1, 2]])
    assert results.covered[:, 0].to_numpy().tolist() == [0, 0]
    assert results.lostat_length[:, 0].to_numpy().tolist() == [2, 2]
    plain = xr.open_zarr(tmp_path, consolidated=False).model[0, 0]
    assert plain.to_numpy().tolist() == [["small", ""], ["größer", ""]]
    again = lostat.replay(cube, study, where={"n": 5}, replication=1)
    assert again.identical and again.stored["model"] == ["größer", ""]


@pytest.mark.parametrize("most_results", [1, 100])
def test_a_key_of_two_kinds_is_named(most_results, tmp_path):
    study = simple(methods={"m": lambda replication: {"k": "none" if replication else 1.0}})
    with pytest.raises(lostat.UsageError, match="'k' holds a number in some results and a string"):
        run(study, tmp_path, {"most_results": most_results})


def test_a_methods_own_truth_of_nan_is_not_replaced_by_the_studys(tmp_path):
    own = {"own": lambda replication: {"estimate": 1, "truth": np.nan if replication else 3}}
    cube = run(simple(methods=own | {"plain": lambda: 1}, replications=2), tmp_path)
    np.testing.assert_equal(cube.results.truth[0].to_numpy(), [[3, np.nan], [0, 0]])


def test_each_note_is_tallied_once(tmp_path):
    def quiet(data):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return loud(data)

    def loud(data):
        def log_likelihood(theta, x):
            return -((x - theta[0]) ** 2).sum() / 2

        settings = {"start": [1], "bounds": [(0, None)]}
        return lostat.likelihood.ratio_interval(data - 9, log_likelihood, **settings)

    cube = run(simple(methods={"quiet": quiet, "loud": loud}, replications=2), tmp_path)
    tally = cube.messages().pivot(index="message", columns="method", values="count")
    assert (tally == 4).all(axis=None) and tally.index.str.startswith("LostatWarning").all()
    assert "bound" in " ".join(tally.index)


def test_a_filter_that_one_method_sets_hides_nothing_of_anothers(tmp_path):
    def hush():
        warnings.simplefilter("ignore")
        return 1

    methods = {"hush": hush, "loud": lambda: np.float64(1) / 0}
    assert run(simple(methods=methods), tmp_path).messages()["count"].tolist() == [60]


def test_a_key_that_looks_meant_for_a_measure_is_pointed_out_once(tmp_path, capsys):
    methods = {"near": lambda: {"estimate": 0, "lower": -1}, "both": lambda: {"low": 0, "lower": 0}}
    assert run(simple(methods=methods), tmp_path).messages().empty
    (line,) = capsys.readouterr().err.splitlines()
    assert "'near' returns 'lower'" in line and "call it 'low'" in line


def test_any_exception_is_a_failure(tmp_path):
    class Odd(BaseException):
        pass

    def method(n):
        if n == 5:
            raise Odd("no")
        return 1

    assert run(simple(methods={"m": method}), tmp_path).messages().message.tolist() == ["Odd: no"]


def test_a_debugger_opens_in_the_function_that_never_works(tmp_path):
    def buggy(data):
        clue = len(data)
        return 1 / (clue - clue)

    with pytest.raises(RunError) as caught:
        run(simple(methods={"m": buggy}), tmp_path)
    assert caught.traceback[-1].name == "buggy" and caught.traceback[-1].locals["clue"] in (5, 20)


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


def test_a_meta_analysis_table_has_both_limits():
    pooled = combine_effects(np.array([0.1, 0.9, 0.4]), np.array([0.02, 0.05, 0.03]))
    found = read(pooled.summary_frame(alpha=0.1), ["random effect", "fixed effect"])
    fixed, random = pooled.conf_int(alpha=0.1)[:2]
    np.testing.assert_allclose(np.transpose([found["low"], found["high"]]), [random, fixed])


@pytest.mark.parametrize("declares", [False, True])
def test_a_table_of_limits_is_doubted_if_it_cannot_know_the_level(declares, tmp_path, capsys):
    table = pd.DataFrame({"ci_lower": [0], "ci_upper": [1]})
    method = (lambda confidence_level: table) if declares else (lambda: table)
    run(simple(methods={"m": method}, confidence_level=0.8), tmp_path)
    assert capsys.readouterr().err.count("95% limits") == (not declares)


def test_coefficients_without_names_are_said_to_go_in_order(frame):
    for columns, told in ((frame[["x", "z"]], 0), (frame[["x", "z"]].to_numpy(), 1)):
        reader = OutputReader(["z", "x"], (), 0.95)
        reader.read(sm.OLS(frame.y.to_numpy(), columns).fit(), lambda: None)
        assert len(reader.cautions) == told
