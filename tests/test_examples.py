"""The examples run, and the two from statsmodels agree with a plain loop over the same data."""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

import lostat
from lostat.cli import main

FOLDER = Path(__file__).parents[1] / "examples"
LOOPED = ("survival.py", "cluster_trial.py")
OTHERS = [file for file in sorted(FOLDER.glob("*.py")) if file.name not in LOOPED]


@pytest.mark.parametrize("file", OTHERS, ids=lambda file: file.name)
def test_an_example_study_runs(file, tmp_path):
    options = ["--replications=1", "--no-prefect", "--workers=0"]
    assert main(["run", str(file), f"--out={tmp_path}", *options]) == 0
    assert (lostat.open_cube(tmp_path).summary().n_ok == 1).all()


def assert_agrees_with_a_loop(cube, study, where, fits, truth):
    """`fits` has the example's functions by method. They are called here with no runner."""
    count = cube.results.sizes["replication"]
    place = {"where": where, "method": next(iter(fits))}
    datasets = [lostat.replay(cube, study, replication=k, **place).data for k in range(count)]
    for method, fit in fits.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results = [fit(data) for data in datasets]
        summary = cube.select(**where, method=method).summary()
        for name, value in truth.items():
            rows = []
            for result in results:
                columns = [result.params, result.bse, *np.asarray(result.conf_int()).T]
                index = result.model.exog_names.index(name)
                rows.append([np.asarray(column)[index] for column in (*columns, result.pvalues)])
            estimate, error, low, high, pvalue = np.transpose(rows)
            found = summary.sel(estimand=name).squeeze()
            assert found.bias == pytest.approx(estimate.mean() - value)
            assert found.empirical_se == pytest.approx(estimate.std(ddof=1))
            assert found.model_se == pytest.approx(np.sqrt(np.mean(error**2)))
            assert found.mean_length == pytest.approx(np.mean(high - low))
            assert found.coverage == np.mean((low <= value) & (value <= high))
            assert found.rejection_rate.sel(significance_level=0.05) == np.mean(pvalue <= 0.05)


def test_the_survival_study_agrees_with_a_plain_loop(tmp_path):
    example = runpy.run_path(str(FOLDER / "survival.py"))
    study = example["study"]
    cube = lostat.run(study, tmp_path, replications=5, workers=0)
    fits = {name: example[name] for name in ("exponential", "weibull", "cox")}
    for gamma in (1, 1.5):
        assert_agrees_with_a_loop(cube, study, {"gamma": gamma}, fits, {"treated": -0.5})


def test_the_weibull_fit_solves_the_likelihood_equations():
    example = runpy.run_path(str(FOLDER / "survival.py"))
    data = example["generate"](np.random.default_rng(0), 1.5)
    arms = [arm for _, arm in data.groupby("treated")]

    def rates(gamma):
        return [arm.event.sum() / (arm.time**gamma).sum() for arm in arms]

    def score(gamma):
        at_risk = [(arm.time**gamma * np.log(arm.time)).sum() for arm in arms]
        return (data.event * (1 / gamma + np.log(data.time))).sum() - np.dot(rates(gamma), at_risk)

    gamma = optimize.brentq(score, 0.5, 4)
    control, treated = np.log(rates(gamma))
    expected = [control, treated - control, np.log(gamma)]
    np.testing.assert_allclose(example["weibull"](data).params, expected, atol=1e-5)


def test_the_cluster_trial_agrees_with_a_plain_loop(tmp_path):
    example = runpy.run_path(str(FOLDER / "cluster_trial.py"))
    study, where = example["study"], {"clusters": 10, "icc": 0.2, "effect": 0.3}
    cube = lostat.run(study, tmp_path, replications=5, factors=where, workers=0)
    fits = {"ols": example["ols"], "mixed": example["mixed"]}
    for errors in ("robust", "bias_reduced"):
        fits[f"gee(errors={errors})"] = lambda data, errors=errors: example["gee"](data, errors)
    assert_agrees_with_a_loop(cube, study, where, fits, {"treated": 0.3, "age": 0.1})
    assert not cube.summary().is_null.any()
