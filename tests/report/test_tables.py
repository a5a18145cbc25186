"""Tables in every format, and the commands that print them."""

import csv
import html
import io
import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from report_studies import HOSTILE, normal, run

import lostat
from lostat.cli import main


def cells_of(text):
    """Return the text of each cell of an HTML table, which must hold no markup of the user's."""
    found = re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", text.replace("<thead>", ""))
    assert not any("<" in re.sub("</?(small|sup)>", "", cell) for cell in found)
    return [html.unescape(cell) for cell in found]


def test_every_format_has_every_row(awkward):
    table = lostat.table(awkward)
    count = len(table.to_pandas())
    assert count == (awkward.summary().n_ok >= 0).sum()
    assert (
        len(json.loads(table.to_json())) == len(pd.read_csv(io.StringIO(table.to_csv()))) == count
    )
    assert table.to_html().partition("<tbody>")[2].count("<tr") == count
    parts = re.findall(r"\\midrule(.*?)\\bottomrule", table.to_latex(), re.S)
    assert {part.count("\\\\\n") for part in parts} == {count}
    assert len(re.findall(r"^\|", table.to_markdown(), re.M)) == count + 2
    assert "coverage" in str(table) and "<table" in awkward._repr_html_()


def test_failures_and_unfinished_cells_show(cubes):
    assert "n_failed" in str(lostat.table(cubes("normal")))
    assert "n_failed" not in str(lostat.table(cubes("normal").select(method="mean")))
    assert "not finished" in str(lostat.table(cubes("unfinished")))


def test_factors_go_on_columns(cubes):
    cube = cubes("normal")
    wide = lostat.table(cube, "bias", rows=["n", "mu"], columns="method").to_pandas()
    expected = cube.summary().bias.sel({"method": "median"}).transpose("n", "mu")
    assert wide["bias[method=median]"].tolist() == expected.values.ravel().tolist()


def test_marks_follow_the_nominal_level(tmp_path):
    def method(scale):
        return lambda data: {
            "low": data - 0.475 * scale,
            "high": data + 0.475 * scale,
            "pvalue": min((data + 0.5) * scale**8, 1),
        }

    study = normal(
        factors={"mu": [0, 1]},
        generate=lambda rng: rng.uniform(-0.5, 0.5),
        truth=0,
        methods={"short": method(0.8), "right": method(1), "long": method(1.2)},
        replications=1000,
    )
    table = lostat.table(run(study, tmp_path), ["coverage", "rejection_rate_0.1"])
    marks = [re.sub(r"[^*†]", "", line) for line in str(table).splitlines()[4:10]]
    assert marks == ["**", "", "††", "*", "", "†"]  # a power has no nominal level


def test_labels_stay_text(cubes):
    table = lostat.table(cubes("hostile"))
    assert set(HOSTILE) <= set(cells_of(table.to_html()))
    rendered = MarkdownIt("commonmark").enable("table").render(table.to_markdown())
    assert set(HOSTILE) <= set(cells_of(rendered))
    assert r"a\_b \& 50\%" in table.to_latex()
    rows = list(csv.DictReader(io.StringIO(table.to_csv())))
    assert {"'=1+1", "'" + HOSTILE[4], HOSTILE[1]} <= {row["law"] for row in rows}
    assert {row["shift"] for row in rows} == {"-1.5"}
    assert [float(row["bias"]) for row in rows] == table.to_pandas()["bias"].tolist()


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="there is no LaTeX here")
def test_latex_compiles(awkward, tmp_path):
    body = lostat.table(awkward, columns="method").to_latex()
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "table.tex").write_text(f"{preamble}\n{body}\\end{{document}}")
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "table.tex"]
    assert subprocess.run(command, cwd=tmp_path).returncode == 0


def test_the_command_selects_and_keeps_every_digit(cubes, capsys):
    cube = cubes("normal")
    path = cube.view.folder.location
    assert main(["summary", path, "--where", "n=8", "--where", "method=mean", "--format=csv"]) == 0
    rows = pd.read_csv(io.StringIO(capsys.readouterr().out), engine="pyarrow")
    expected = cube.select(n=8, method="mean").summary().squeeze()
    assert list(rows)[:3] == ["mu", "n", "method"]
    np.testing.assert_array_equal(rows["bias"], expected.bias)
    np.testing.assert_array_equal(rows["rejection_rate_0.05"], expected.rejection_rate[:, 1])
    assert main(["summary", path, "--compare", "mean,median", "--alpha", "0.2"]) == 0
    assert re.search(r"mean less median.*rejection_rate_0.2", capsys.readouterr().out, re.S)


def test_export_writes_every_replication(cubes, tmp_path):
    cube = cubes("normal")
    assert main(["export", cube.view.folder.location, "--out", str(tmp_path / "rows.csv")]) == 0
    rows = pd.read_csv(tmp_path / "rows.csv", engine="pyarrow")
    np.testing.assert_array_equal(rows["estimate"], cube.to_pandas()["estimate"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--where m=8", "there is no factor 'm'"),
        ("--where n=9", "choices are: 8, 20"),
        ("--measure coverge", "did you mean 'coverage'"),
        ("--measure relative_precision", "--compare"),
        ("--alpha 5", "between 0 and 1"),
        ("--rows n --columns n", "twice"),
        ("--format parquet", "--out"),
    ],
)
def test_a_mistake_is_named(arguments, message, cubes, capsys):
    assert main(["summary", cubes("normal").view.folder.location, *arguments.split()]) == 2
    assert message in capsys.readouterr().err


def test_summary_loads_nothing_slow(cubes):
    code = "import sys, lostat.cli as c; c.main(sys.argv[1:]); print(*sys.modules, file=sys.stderr)"
    command = [sys.executable, "-c", code, "summary", cubes("normal").view.folder.location]
    loaded = set(subprocess.run(command, capture_output=True, text=True).stderr.split())
    assert "xarray" in loaded
    assert not loaded & {"prefect", "distributed", "numba", "matplotlib", "scipy.stats"}


def test_rounding_in_a_constant_length_is_no_error(tmp_path):
    study = lostat.Study(
        "constant",
        generate=lambda rng: rng.normal(),
        truth=0,
        methods={"z": lambda data: {"low": data - 1.96, "high": data + 1.96}},
    )
    assert "3.92 (0.00)" in str(lostat.table(lostat.run(study, tmp_path, workers=0)))


def test_measures_go_on_rows(cubes):
    cube = cubes("normal").select(mu=0, method=["mean", "median"])
    digits = {"bias": 1, "coverage": 4}
    table = lostat.table(cube, list(digits), rows=["n", "measure"], columns="method", digits=digits)
    found, summary = table.to_pandas(), cube.summary().sel({"mu": 0, "method": "median"})
    assert found[["n", "measure"]].values.tolist() == [[n, x] for n in (8, 20) for x in digits]
    expected = [summary[name].sel(n=n).item() for n in (8, 20) for name in digits]
    assert found["value[method=median]"].tolist() == expected
    assert "For mu = 0." in str(table)
    last = str(table).splitlines()[7]
    assert last.split()[:2] == ["20", "coverage"] and f"{expected[-1]:.4f} (" in last


def test_only_the_users_own_names_can_be_mathematics(cubes):
    names = {"law": r"$\lambda_i$ & co", HOSTILE[2]: "Median", "shift=-1.5": "$s<0$"}
    options = {"names": names, "columns": "shift", "caption": "$x$ at 5%", "label": "tab:x"}
    table = lostat.table(cubes("hostile"), "bias", math=True, **options)
    latex = table.to_latex()
    wanted = [r"$\lambda_i$ \& co", "Median", "$s<0$", r"\caption{$x$ at 5\%}\label{tab:x}"]
    assert [text for text in [*wanted, r"\_\$a\$"] if text not in latex] == []
    assert r"\$x\$ at 5\%" in lostat.table(cubes("hostile"), "bias", **options).to_latex()
    assert "$s&lt;0$" in table.to_html() and r"$s\lt 0$" in table.to_markdown()
    assert HOSTILE[2] in table.to_pandas()["method"].tolist()
    with pytest.raises(ValueError, match="a label holds only"):
        lostat.table(cubes("hostile"), label=r"}\input{x")


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="there is no LaTeX here")
def test_a_table_fits_the_page_and_prints_its_note(cubes, tmp_path):
    tables = [
        lostat.table(cubes("five factors"), caption="Long"),
        lostat.table(cubes("normal"), "all", caption="Wide"),
        lostat.table(cubes("normal"), rows=["measure", "n"], caption="Across"),
    ]
    bare = lostat.table(cubes("normal").select(n=8), columns="method")
    body = r"\clearpage".join(table.to_latex() for table in tables)
    body += rf"\begin{{table}}\centering\mbox{{{bare.to_latex()}}}\end{{table}}"
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "table.tex").write_text(f"{preamble}\n{body}\\end{{document}}")
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "table.tex"]
    assert subprocess.run(command, cwd=tmp_path).returncode == 0
    assert not re.search("Overfull|too large", (tmp_path / "table.log").read_text("latin-1"))
    assert r"{\footnotesize 200 replications in each cell" in body
    for table in (tables[0], bare):
        figures = re.findall(r"\d \(\d", table.to_markdown())
        assert len(re.findall(r"[\d$] \(\d", table.to_latex())) == len(figures)
