"""Tables of results become cubes: the same cube however they were saved, or a clear message."""

import gzip
import re
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from report_studies import HOSTILE, mean, normal, run

import lostat
from lostat.cli import main
from lostat.datafile import blocks

ROLES = {"estimate": "b", "standard_error": "se", "truth": "theta", "method": "model"}
ROLES |= {"factors": ["n", "tau", "law"], "replication": "rep"}


@pytest.fixture(scope="module")
def rows():
    """Unbalanced, with missing rows and failures. The last method is named as a total might be."""
    rng = np.random.default_rng(1)
    levels = {"n": [10, 200], "tau": [0.1, 2.5], "law": ["None", "t, é"], "model": ["cc", "mean"]}
    index = pd.MultiIndex.from_product([*levels.values(), range(1, 13)], names=[*levels, "rep"])
    rows = index.to_frame(index=False)
    rows = rows.assign(b=rng.normal(rows["tau"]).round(9), se=0.75, theta=rows["tau"])
    rows.loc[[5, 40], ["b", "se"]] = np.nan
    rows = rows.drop([7, 8, 100]).query("n == 10 or tau < 1 or law != 'None'")
    return rows.reset_index(drop=True)


def same(first, second):
    drop = ["seconds", "n_seconds"]
    xr.testing.assert_equal(first.summary().drop_vars(drop), second.summary().drop_vars(drop))
    pd.testing.assert_frame_equal(first.to_pandas(), second.to_pandas())


def test_the_example_of_rsimsum_gives_its_measures(shared_file, tmp_path, capsys):
    expected = pd.read_csv(shared_file("data/rsimsum_misim_expected.csv"))
    file, out = shared_file("data/rsimsum_misim.csv.gz"), tmp_path / "cube"
    options = ["--estimate=b", "--standard-error=se", "--truth=true", "--replication=rep"]
    assert main(["import", str(file), f"--out={out}", "--method=method", *options]) == 0
    assert "Wald" in capsys.readouterr().out
    cube = lostat.open_cube(out)
    gains = cube.compare("CC")[["relative_precision", "relative_precision_mcse"]]
    ours = cube.summary(0.05).merge(gains, join="outer", fill_value=0)
    ours["se2mean"] = ours.model_se**2
    ours["se2median"] = cube.measure(lambda standard_error: np.median(standard_error**2)).measure
    names = {"nsim": "n_ok", "thetamean": "mean_estimate", "thetamedian": "median_estimate"}
    names |= {"rbias": "relative_bias", "empse": "empirical_se", "relprec": "relative_precision"}
    names |= {"modelse": "model_se", "relerror": "model_se_relative_error", "cover": "coverage"}
    names |= {"becover": "bias_eliminated_coverage", "power": "rejection_rate"}
    assert len(expected) == 45
    for row in expected.itertuples():
        name, found = names.get(row.stat, row.stat), ours.sel({"method": row.method})
        assert found[name].item() == pytest.approx(row.est, abs=1e-9), row
        if not np.isnan(row.mcse):
            assert found[f"{name}_mcse"].item() == pytest.approx(row.mcse, abs=1e-9), row


def test_the_cube_holds_the_rows_and_counts_what_is_absent(rows, tmp_path, capsys):
    cube = lostat.import_results(rows, tmp_path, null={"tau": 0.1}, **ROLES)
    found = lostat.table(cube).to_pandas().set_index(["n", "tau", "law", "method"])
    groups = rows.groupby(["n", "tau", "law", "model"])
    bias = groups["b"].mean() - groups["theta"].max()
    assert found["n_ok"].to_dict() == groups["b"].count().to_dict()
    assert found["bias"].to_dict() == pytest.approx(bias.to_dict())
    assert (found["n_failed"].sum(), found["n_pending"].sum()) == (2, 0)
    assert found["is_null"].tolist() == [tau == 0.1 for _, tau, _, _ in found.index]
    assert "2 replications with no result" in capsys.readouterr().err


SAVED = {
    "csv": lambda x, path: x.to_csv(path),
    "german": lambda x, path: x.to_csv(path, sep=";", decimal=",", index=False, encoding="cp1252"),
    "stata text": lambda x, path: x.to_csv(path, sep="\t", na_rep=".", encoding="utf-16"),
    "all floats": lambda x, path: x.astype({"n": float, "rep": float}).to_csv(path, na_rep="NA"),
    "titled": lambda x, path: path.write_bytes(
        gzip.compress(f"Run 3\n\n{x.to_csv(index=False)}\nMade in R\n".encode())
    ),
    "joined": lambda x, path: path.write_text(x[:50].to_csv() + x[50:].to_csv()),
    "parquet": lambda x, path: x.set_index("rep").astype({"model": "category"}).to_parquet(path),
    "stata": lambda x, path: x.astype({"tau": "float32", "model": "category"}).to_stata(
        path, version=118
    ),
    "excel": lambda x, path: x.to_excel(path, startrow=2, engine="openpyxl", index=False),
}


@pytest.fixture(scope="module")
def plain(rows, tmp_path_factory):
    return lostat.import_results(rows, tmp_path_factory.mktemp("plain"), **ROLES)


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_same_cube(way, rows, plain, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "HEAD_SIZE", 100)
    monkeypatch.setattr(blocks, "BLOCK_SIZE", 400)
    monkeypatch.setattr(blocks, "_TAIL_LINES", 5)
    SAVED[way](rows, tmp_path / "rows.xlsx")
    same(lostat.import_results(tmp_path / "rows.xlsx", tmp_path / "cube", **ROLES), plain)


@pytest.mark.skipif(shutil.which("Rscript") is None, reason="there is no R here")
def test_what_r_saves_gives_the_same_cube(rows, plain, tmp_path):
    rows.to_csv(tmp_path / "rows.csv", index=False)
    script = 'saveRDS(read.csv("rows.csv", stringsAsFactors = TRUE, encoding = "UTF-8"), "rds")'
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    same(lostat.import_results(tmp_path / "rds", tmp_path / "cube", **ROLES), plain)


def impute(data, m):
    if data[0] > 1:
        raise ValueError("too large")
    if data[1] > 0.5:
        warnings.warn("odd", stacklevel=1)
    return [mean(data) | {"chosen": HOSTILE[int(2 * (data[2] > 0))], "m_used": m}, None]


STUDIES = {
    "plain": lambda: normal(replications=12, confidence_level=0.9),
    "designed": lambda: lostat.Study(
        "designed",
        scenarios=[{"k": 30, "law": HOSTILE[2]}, {"k": 8, "law": HOSTILE[4]}],
        factors={"mu": [1, 0]},
        generate=lambda rng, k, mu: rng.normal(mu, 1, k),
        estimands=[0.5, 2],
        truth=lambda data: [data[3], 0],
        null=lambda mu, estimand: mu == 0 and estimand == 2,
        methods={"mi": lostat.vary(impute, m=[5, 20]), "one": lambda data: [{"low": 0.0}] * 2},
        replications=12,
    ),
}


@pytest.mark.parametrize("name", STUDIES)
def test_our_own_export_round_trips(name, tmp_path):
    cube = run(STUDIES[name](), tmp_path)
    for file in (str(tmp_path / "rows.csv"), str(tmp_path / "rows.parquet")):
        assert main(["export", cube.view.folder.location, "--out", file]) == 0
        assert main(["import", file, "--out", f"{file}.zarr"]) == 0
        again = lostat.open_cube(f"{file}.zarr")
        same(again, cube)
        assert lostat.table(again).to_markdown() == lostat.table(cube).to_markdown()


def test_parameters_that_go_together_become_scenarios(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: rng.permutation(12) for name in "abcde"})
    rows = table.loc[table.index.repeat(4)].assign(estimate=rng.normal(size=48))
    cube = lostat.import_results(rows, tmp_path, factors=[*"abcde"], truth=0)
    assert cube.summary().n_ok.shape == (12, 1)
    expected = rows.query("c == 3").estimate.mean()
    assert cube.select(c=3).summary().bias.item() == pytest.approx(expected)


def test_seeds_pair_replications_in_any_order(tmp_path):
    rows = pd.DataFrame({"method": [*"aaabbb"], "seed": [907, 13, 5e9, 5e9, 907, 77]})
    rows["estimate"] = [1, 2, 3, 5, 4, 9]
    found = lostat.import_results(rows, tmp_path, replication="seed", truth=0).compare("b", "a")
    assert (found.bias, found.n_bias) == (2.5, 2)


def test_codes_and_awkward_names_stay_apart(tmp_path):
    (tmp_path / "rows.csv").write_text("../x,bias,estimate\n01,1.1,1\n1,1.10,2\n")
    cube = lostat.import_results(tmp_path / "rows.csv", tmp_path / "cube", factors=["../x", "bias"])
    assert cube.to_pandas()[["x", "bias_"]].to_numpy().tolist() == [["01", "1.1"], ["1", "1.10"]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("replication,n,b\n1,5,1.5\n2,5,2\n1,9,3\n", "", "rows 2 and 4 are duplicates.*one of 'n'"),
        ("method,b\na,1.5\n,2\n", "", "row 3 has no method"),
        ("replication,b\n1,1.5\n,2\n", "", "row 3 has no replication"),
        ("method,b\na,1.5\na,oops\na,2\n", "", "row 3 of 'b' holds 'oops'"),
        ("b,se\n1.5,1\n2,-1\n", "--standard-error se", "row 3 .* cannot be negative"),
        ("b,u,v\n1.5,2,1\n2,3,1\n", "--low u --high v", "swapped"),
        ("b,true\n1.5,1\n", "--truth ture", "did you mean"),
        ("b,n\n1.5,1\n", "--factors b", "two roles"),
        ("b,n\n1.5,1\n", "--factors n --null n=2", "no level of n"),
        ("b,n\n1.5,1\n", "--confidence-level 95", "between 0 and 1"),
        ("b,n\nNA,1\n", "", "no row holds a result"),
        ("b,n\n", "", "no results"),
    ],
)
def test_the_cause_and_the_row_are_named(text, options, message, tmp_path, capsys):
    (tmp_path / "rows.csv").write_text(text)
    command = ["import", str(tmp_path / "rows.csv"), f"--out={tmp_path}/cube", "--estimate=b"]
    assert main([*command, *options.split()]) == 2
    assert re.search(message, capsys.readouterr().err) and not (tmp_path / "cube").exists()


def test_a_cube_is_replaced_only_if_asked(rows, tmp_path):
    lostat.import_results(rows, tmp_path, **ROLES)
    with pytest.raises(ValueError, match="--overwrite"):
        lostat.import_results(rows[:3], tmp_path, **ROLES)
    assert len(lostat.import_results(rows[:3], tmp_path, overwrite=True, **ROLES).to_pandas()) == 3


def test_a_run_does_not_pool_its_results_with_imported_ones(tmp_path):
    rows = pd.DataFrame({"method": [*"aabb"], "estimate": [1, 2, 3, 5]})
    cube = lostat.import_results(rows, tmp_path / "cube.zarr", truth=0)
    assert lostat.table(cube.compare("a", "b")).to_pandas()["bias"].tolist() == [-2.5]
    study = lostat.Study("s", generate=lambda: 0, methods={"a": lambda data: data})
    with pytest.raises(ValueError, match="imported results"):
        run(study, tmp_path, accept_changes=True)


def test_a_slip_that_makes_a_level_is_pointed_out(tmp_path, capsys):
    rows = pd.DataFrame({"method": ["é", "e\u0301", "É"], "n": ["10", "2O", "30"], "estimate": 1})
    cube = lostat.import_results(rows, tmp_path, factors="n")
    notes = capsys.readouterr().err
    assert cube.summary().method.values.tolist() == ["é", "É"]
    assert "row 3 has the method 'É'" in notes and "row 2 has the n '2O', among numbers" in notes


def test_one_number_in_two_spellings_is_one_level_or_is_pointed_out(tmp_path, capsys):
    (tmp_path / "rows.csv").write_text("a,b,estimate\n0.5,1.1,1\n.5,1.10,2\n5e-1,1.1,3\n")
    cube = lostat.import_results(tmp_path / "rows.csv", tmp_path / "cube", factors=["a", "b"])
    assert cube.summary().a.values.tolist() == [0.5]
    assert "row 3 has the b '1.10', which was kept apart from '1.1'" in capsys.readouterr().err


def test_a_row_that_was_cut_off_is_pointed_out(tmp_path, capsys):
    (tmp_path / "rows.csv").write_text("method,estimate,se\na,1.25,1\na,2.25,1\na,3.2")
    lostat.import_results(tmp_path / "rows.csv", tmp_path / "cube", standard_error="se")
    assert "row 4 has 2 of 3 cells" in capsys.readouterr().err


def test_exports_at_two_confidence_levels_are_not_taken_for_one(tmp_path):
    rows = pd.DataFrame({"method": [*"ab"], "replication": 0, "status": "ok", "estimate": 1.0})
    rows = rows.assign(standard_error=1, truth=0, confidence_level=[0.9, 0.95])
    with pytest.raises(ValueError, match=r"confidence levels 0\.9 and 0\.95"):
        lostat.import_results(rows, tmp_path / "one")
    cube = lostat.import_results(rows, tmp_path / "two", factors="confidence_level")
    assert cube.summary().n_ok.values.tolist() == [[1, 0], [0, 1]]


def test_many_levels_keep_their_rows(tmp_path):
    """Their codes outgrow a byte, and their order is not that in which they come."""
    rows = pd.DataFrame({"n": np.arange(300, 0, -1).repeat(2), "method": [*"ab"] * 300})
    cube = lostat.import_results(rows.assign(estimate=rows["n"]), tmp_path, factors="n")
    found = cube.summary().mean_estimate
    assert (found == found.n).all() and found.shape == (300, 2)


@pytest.mark.parametrize("estimands", [1, 2])
def test_the_stored_summary_is_that_of_the_stored_rows(rows, estimands, tmp_path):
    """The import sums up what it holds in memory, and a query at other levels reads the cube."""
    rows = pd.concat(rows.assign(term=i, b=rows["b"] + i) for i in range(estimands))
    rows = rows.assign(theta=rows["theta"] + rows["rep"] * (estimands - 1))
    cube = lostat.import_results(
        rows, tmp_path, estimand="term" if estimands > 1 else None, **ROLES
    )
    again = cube.summary([0.01, 0.05, 0.1, 0.2]).isel(significance_level=slice(3))
    xr.testing.assert_equal(cube.summary(), again)


def test_cells_merged_down_a_column_label_every_row(rows, tmp_path):
    """pandas writes a MultiIndex so."""
    rows.set_index(["n", "tau", "law", "model", "rep"]).to_excel(tmp_path / "merged.xlsx")
    rows.to_excel(tmp_path / "plain.xlsx", index=False)
    same(
        *(
            lostat.import_results(tmp_path / f"{x}.xlsx", tmp_path / x, **ROLES)
            for x in ("merged", "plain")
        )
    )
