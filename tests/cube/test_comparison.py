"""Comparing two cubes, against pandas on their rows."""

import numpy as np
import pandas as pd
import pytest
from studies import run, simple, z_interval

import lostat
from lostat.cli import main


def means(**changes):
    def method(data, n):
        return z_interval(data) | {"standard_error": n**-0.5}

    return simple(**{"methods": {"z": method}, "replications": 40} | changes)


def grid(factors, estimands, width, **changes):
    def method(data):
        if data[0] > 1.6:
            raise ValueError("too large")
        center = data.mean() * width
        at = {"first": center, "second": 2 * center, "third": -center}
        estimate = np.array([at[name] for name in estimands])
        return {"estimate": estimate, "low": estimate - width, "high": estimate + width}

    arguments = {
        "factors": factors,
        "generate": lambda rng, n, scale: rng.normal(0, scale, n),
        "estimands": estimands,
        "truth": [0] * len(estimands),
        "methods": {"a": method, "b": lambda data: method(data[:2])},
    }
    return simple(**arguments | changes)


def rows_of(cube):
    rows = cube.to_pandas().dropna(subset="estimate")
    rows["coverage"] = 1.0 * ((rows.low <= 0) & (rows.high >= 0))
    rows["bias"], rows["mse"] = rows.estimate, rows.estimate**2
    keys = ["n", "scale", "method", "estimand", "replication"]
    return rows.astype({"method": str, "estimand": str}).set_index(keys)[MEASURES]


MEASURES = ["coverage", "bias", "mse"]


@pytest.mark.parametrize("seed", [1, 2], ids=["paired", "independent"])
def test_cubes_of_other_shapes_are_compared_where_they_meet(seed, tmp_path):
    first = grid({"n": [3, 4, 5, 6], "scale": [1, 2]}, ["first", "second", "third"], 0.7)
    second = grid({"scale": [2, 3, 1], "n": [6, 4, 5, 9]}, ["third", "first"], 0.9, seed=seed)
    second.methods = dict(reversed(second.methods.items()))
    ours, theirs = run(first, tmp_path / "a"), run(second, tmp_path / "b", replications=45)
    found = ours.compare(theirs)
    assert dict(found.n_ok.sizes) == {"n": 3, "scale": 2, "method": 2}
    assert (found.is_paired == (seed == 1)).all() and list(found.estimand) == ["first", "third"]
    cases = ["n", "scale", "method", "estimand"]
    if seed == 1:
        groups = (rows_of(ours) - rows_of(theirs)).dropna().groupby(cases)
        values, errors = groups.mean(), groups.sem()
    else:
        groups = [rows_of(cube).groupby(cases) for cube in (ours, theirs)]
        values = (groups[0].mean() - groups[1].mean()).dropna()
        variances = [x.var().assign(coverage=x.var(ddof=0).coverage) / x.count() for x in groups]
        errors = np.sqrt(sum(variances)).dropna()
    frame = found[[*MEASURES, *(f"{x}_mcse" for x in MEASURES)]].to_dataframe(cases)
    assert len(frame) == len(values) == 24
    for name in MEASURES:
        np.testing.assert_allclose(frame[name].loc[values.index], values[name], atol=1e-12)
        np.testing.assert_allclose(
            frame[f"{name}_mcse"].loc[values.index], errors[name], atol=1e-12
        )


def test_the_same_seed_and_method_differ_by_nothing(tmp_path):
    ours = run(means(), tmp_path / "a")
    found = ours.compare(run(means(name="renamed"), tmp_path / "b", replications=60))
    assert found.attrs["pairing"] == "paired by replication" and (found.n_coverage == 40).all()
    measures = [name for name in found if f"{name}_mcse" in found]
    assert len(measures) > 5 and {"rejection_rate", "relative_precision"} <= set(measures)
    for name in measures:
        assert (found[name] == 0).all() and (found[f"{name}_mcse"] == 0).all(), name


def test_between_two_seeds_the_intervals_hold_zero_at_their_rate(tmp_path):
    def method(data):
        estimate, error = data.mean(axis=1), data.std(axis=1, ddof=1) / np.sqrt(10)
        return {"estimate": estimate, "standard_error": error}

    study = simple(
        factors={"cell": range(600)},
        generate=lambda rng, size, cell: rng.normal(size=(size, 10)),
        methods={"wald": method},
        vectorized=400,
        replications=400,
    )
    found = run(study, tmp_path / "a").compare(run(study, tmp_path / "b", seed=2), alpha=0.1)
    assert found.attrs["pairing"] == "with independent errors"
    for name in ("coverage", "bias", "mse", "mean_length", "rejection_rate", "relative_precision"):
        holds = float((abs(found[name]) <= 1.96 * found[f"{name}_mcse"]).mean())
        assert abs(holds - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 600), name


def test_only_the_same_data_are_paired(tmp_path):
    def study(wide, shift=0.0, extra=1):
        return simple(
            factors={"scale": {"narrow": 1, "wide": wide}},
            setup={"center": lambda: shift},
            shared={"unused": lambda data: extra},
            generate=lambda rng, scale, center: rng.normal(center, scale, 5),
        )

    ours = run(study(2), tmp_path / "a")
    found = ours.compare(run(study(3, extra=2), tmp_path / "b"))
    assert found.is_paired.values.tolist() == [[True], [False]]
    assert found.bias_mcse[0] == 0 < found.bias_mcse[1]
    assert "paired by replication in 1 of 2" in str(lostat.table(found))
    assert lostat.table(found, "bias").to_pandas().is_paired.tolist() == [True, False]
    moved = ours.compare(run(study(2, shift=1.0), tmp_path / "c"))
    assert not moved.is_paired.any() and "seed is the same" in moved.attrs["remarks"]
    imported = lostat.import_results(ours.to_pandas(), tmp_path / "d", factors="scale")
    assert not ours.compare(imported).is_paired.any() and imported.compare(imported).is_paired.all()


def test_two_shards_have_no_pairs(tmp_path):
    first, second = (run(means(), tmp_path / str(i), shard=(i, 2)) for i in (1, 2))
    found = first.compare(second)
    assert not found.is_paired.any() and "seed" not in found.attrs["remarks"]
    np.testing.assert_allclose(found.bias, first.summary().bias - second.summary().bias)


def test_the_command_compares_a_selection_and_names_what_cannot_be(tmp_path, capsys):
    ours, theirs = run(means(), tmp_path / "a"), run(means(), tmp_path / "b", seed=5)
    command = ["summary", str(tmp_path / "a"), "--against", str(tmp_path / "b")]
    assert main([*command, "--where", "n=20", "--out", str(tmp_path / "t.csv")]) == 0
    expected = (ours.summary().bias - theirs.summary().bias).sel(n=20).item()
    assert pd.read_csv(tmp_path / "t.csv").bias.tolist() == [pytest.approx(expected)]
    assert main(command) == 0 and "with independent errors" in capsys.readouterr().out
    with pytest.raises(lostat.UsageError, match="no level of n in common"):
        ours.select(n=5).compare(theirs.select(n=20))
    other = run(simple(factors={}, generate=lambda rng: rng.normal(size=3)), tmp_path / "c")
    with pytest.raises(lostat.UsageError, match="dimensions n, method, and the other method"):
        ours.compare(other)
    assert other.compare(other).bias.item() == 0


def test_a_scenario_is_not_matched_by_its_name_alone(tmp_path):
    def cube(name, n):
        rows = [{"scenario": "small", "n": n}, {"scenario": "large", "n": 9}]
        return run(means(factors={}, scenarios=rows), tmp_path / name)

    found = cube("a", 3).compare(cube("b", 500))
    assert list(found.scenario) == ["large"]
    assert "Left out, as not the same in both: scenario = small." in found.remarks


def test_other_truths_and_accepted_changes_are_remarked_on(tmp_path):
    plain = run(means(truth=0.0), tmp_path / "a")
    assert "truths" not in plain.compare(run(means(truth=0.0), tmp_path / "b")).remarks
    assert "truths" in plain.compare(run(means(truth=0.5), tmp_path / "c")).remarks
    mixed = run(means(truth=0.0, seed=77), tmp_path / "b", accept_changes=True)
    assert "keeps results from before a change to the seed" in plain.compare(mixed).remarks
    with pytest.raises(lostat.UsageError, match="open the other"):
        plain.compare("b.zarr")
