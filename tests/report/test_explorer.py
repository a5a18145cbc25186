"""The explorer in a real browser: each control, against `summary()`."""

import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from browser import PHONE, drawn, opened
from report_studies import HOSTILE, mean, normal, over, run
from scipy import stats

import lostat
from lostat.cli import main
from lostat.report import explorer
from lostat.report.explorer import explore

# What Plotly was given: for each panel and colour, its points; and every line's segments.
POINTS = """figure => figure.data.filter(x => x.customdata).map(
    x => ({panel: x.xaxis, x: x.x, y: x.y, colour: x.marker?.color}))"""
PATHS = "figure => figure.layout.shapes.map(x => x.path).join('')"


def choose(page, **labels):
    for control, label in labels.items():
        page.select_option(f"#{control.replace('_', '-')}", label=label)
    drawn(page)


def toggle(page, factor, label):
    page.locator(f"details[data-name={factor}]").get_by_label(label, exact=True).click()
    drawn(page)


def shown(page):
    """Return the table as it is seen."""
    head, *body = page.locator("#table tr").evaluate_all(
        "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
    )
    return pd.DataFrame(body, columns=head)


def downloaded(page, button):
    with page.expect_download() as download:
        page.click(f"#{button}")
    return download.value.path()


def points(page):
    return pd.concat(map(pd.DataFrame, page.locator("#figure").evaluate(POINTS)))


def texts(page, selector):
    return page.locator(f"#figure {selector}").all_text_contents()


def bars(page):
    """Return the ends of each upright segment."""
    given = page.locator("#figure").evaluate("figure => figure.layout.shapes.length")
    assert page.locator("#figure .shape-group path").count() == given  # none is left from before
    found = re.findall(r"M[^,]+,([^MLHV]+)V([^M]+)", page.locator("#figure").evaluate(PATHS))
    return np.array(sorted((float(low), float(high)) for low, high in found)).reshape(-1, 2)


def assert_shows(page, summary, name):
    """The table, its CSV and the figure all hold this part of a summary, and nothing else."""
    frame = summary[[name, f"{name}_mcse", f"n_{name}"]].to_dataframe(list(summary[name].dims))
    file = pd.read_csv(downloaded(page, "csv"))
    (error,) = file.filter(like="_mcse")
    value, count = error.removesuffix("_mcse"), f"n_{error.removesuffix('_mcse')}"
    assert len(file) == len(frame)
    expected = frame.loc[file.set_index(frame.index.names).index]
    np.testing.assert_allclose(file[[value, error, count]], expected.iloc[:, :3], rtol=1e-12)
    seen = shown(page)
    column = seen.iloc[:, seen.columns.get_loc("Monte Carlo SE") - 1].str.rstrip("*†")
    decimals = len(column[0].partition(".")[2])
    np.testing.assert_allclose(column.astype(float), file[value][:50], atol=0.501 * 10**-decimals)
    assert sorted(points(page).y) == sorted(frame[name])
    assert len(bars(page)) == len(frame) * page.is_checked("#intervals")
    return file


def test_each_control_changes_what_is_shown(browser, cubes, tmp_path):
    cube = cubes("normal")
    summary = cube.summary()
    explore(cube, tmp_path / "page.html")
    with opened(browser, tmp_path / "page.html") as page:
        file = assert_shows(drawn(page), summary, "coverage")
        assert texts(page, ".legendtext") == ["mean", "median", "fragile"]
        wilson = [
            stats.binomtest(round(rate * n), n).proportion_ci(method="wilson")
            for rate, n in zip(file.coverage, file.n_coverage, strict=True)
        ]
        np.testing.assert_allclose(file[["coverage_low", "coverage_high"]], wilson)
        np.testing.assert_allclose(bars(page), sorted(wilson))
        assert file.n_failed.sum() == summary.n_failed.sum() > 0
        page.uncheck("#intervals")
        assert not len(bars(drawn(page)))

        choose(page, measure="rejection rate at 0.1")
        assert_shows(page, summary.sel(significance_level=0.1, drop=True), "rejection_rate")
        choose(page, measure="bias", x="n", panels="method", more_panels="none", colour="mu")
        file = assert_shows(page, summary, "bias")
        np.testing.assert_allclose(file.bias_high - file.bias, 1.96 * file.bias_mcse, rtol=1e-4)
        assert texts(page, ".annotation-text") == ["mean", "median", "fragile"]
        second = points(page).query("panel == 'x2' and colour == '#d55e00'")
        assert (
            second.y.tolist() == summary.bias.sel({"method": "median", "mu": -0.5}).values.tolist()
        )
        assert second.x.tolist() == pytest.approx([8, 20], abs=1)
        choose(page, more_panels="mu", colour="none")
        assert texts(page, ".annotation-text")[:2] == ["mean, mu = 0", "mean, mu = -0.5"]

        choose(page, measure="RMSE", x="mean length")
        found = points(page).sort_values("y")
        by_error = summary[["rmse", "mean_length"]].to_dataframe().sort_values("rmse")
        assert found.x.tolist() == by_error.mean_length.tolist()
        page.check("#log-x"), page.check("#log-y")
        axes = "x => [x.layout.xaxis.type, x.layout.yaxis.type]"
        assert drawn(page).locator("#figure").evaluate(axes) == ["log", "log"]
        np.testing.assert_allclose(points(page).sort_values("y")[["x", "y"]], found[["x", "y"]])

        toggle(page, "method", "median"), toggle(page, "n", "8")
        part = summary.sel({"method": ["mean", "fragile"], "n": [20]})
        for ascending in (True, False):
            page.get_by_role("button", name="RMSE").click()
            file = assert_shows(page, part, "rmse")
            assert file.rmse.tolist() == sorted(file.rmse, reverse=not ascending)
        assert downloaded(page, "png").read_bytes().startswith(b"\x89PNG")
        drawing = "".join(ElementTree.parse(downloaded(page, "svg")).getroot().itertext())
        assert "fragile" in drawing and "RMSE" in drawing and "median" not in drawing

        page.locator("#figure").scroll_into_view_if_needed()
        box = page.locator("#figure .subplot .point").first.bounding_box()
        page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
        page.wait_for_selector("#tip:has-text('mu = 0, n = 20, method = mean')")
        area, span = (
            page.locator("#figure .nsewdrag").first.bounding_box(),
            "x => x.layout.yaxis.range",
        )
        whole = page.locator("#figure").evaluate(span)
        page.mouse.move(area["x"] + 20, area["y"] + 20), page.mouse.down()
        page.mouse.move(area["x"] + 90, area["y"] + 90, steps=3), page.mouse.up()
        page.wait_for_function(f"() => ({span})(figure)[0] > {whole[0]}")
        page.mouse.dblclick(area["x"] + 50, area["y"] + 50)
        page.wait_for_function(f"() => ({span})(figure)[0] === {whole[0]}")
        methods = page.locator("details[data-name=method]")
        methods.get_by_role("button", name="none").click()
        assert shown(drawn(page)).empty and "No row" in page.text_content("#caption")
        methods.get_by_role("button", name="all").click()
        assert_shows(drawn(page), summary.sel(n=[20]), "rmse")


def test_labels_stay_text_and_the_page_fits_a_phone(browser, cubes, tmp_path):
    explore(cubes("hostile"), tmp_path / "page.html")
    with opened(browser, tmp_path / "page.html", PHONE) as page:
        assert drawn(page).title() == page.text_content("h1") == HOSTILE[0]
        assert texts(page, ".legendtext") == [HOSTILE[0], HOSTILE[2], "_$a$"]
        assert shown(page).law.unique().tolist() == HOSTILE
        assert texts(page, ".xtick")[1:] == HOSTILE[1:]
        file = pd.read_csv(downloaded(page, "csv"))
        assert file.law.unique().tolist() == [f"'{x}" if x[0] in "=-" else x for x in HOSTILE]
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
        assert page.locator("script").count() == 3


@pytest.mark.slow
def test_several_cubes_with_many_levels(browser, tmp_path):
    rng, places = np.random.default_rng(0), []
    for name, levels in (("a", {"k": range(200)}), ("b", {"k": range(150), "law": ["x"]})):
        levels |= {"method": ["one", "two"], "replication": range(3)}
        rows = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
        rows["estimate"] = rng.normal(size=len(rows))
        places.append(str(tmp_path / name / "results.zarr"))
        lostat.import_results(rows, places[-1], factors=list(levels)[:-2], truth=0)
    assert main(["explore", *places, "--out", str(tmp_path / "page.html")]) == 0
    with opened(browser, tmp_path / "page.html") as page:
        choose(drawn(page), measure="bias")
        assert page.text_content("#count") == "1 to 50 of 700 rows" and len(points(page)) == 700
        page.click("#next")
        assert shown(page).k[0] == "25"
        toggle(page, "cube", places[1])
        for label, end in (("from", "10"), ("to", "19")):
            page.locator("details[data-name=k]").get_by_label(label).fill(end)
        page.keyboard.press("Enter")
        summary = lostat.open_cube(places[0]).summary().sel(k=slice(10, 19))
        assert_shows(drawn(page), summary, "bias")


@pytest.mark.slow
def test_studies_of_every_shape_draw_under_every_choice(browser, cubes, tmp_path):
    varied = normal(
        factors={"n": [8, 20]},
        scenarios=[{"scenario": "null", "mu": 0}, {"scenario": "shifted", "mu": 1}],
        methods={"mean": mean, "cut": lostat.vary(lambda data, k: mean(data[k:]), k=[1, 2, 4])},
        replications=10,
    )
    alone = over({}, methods={"mean": mean})
    sources = [
        run(varied, tmp_path / "varied"),
        run(alone, tmp_path / "alone"),
        cubes("unfinished"),
        cubes("no factors").compare("mean", "median"),
        [cubes("long labels"), cubes("normal").compare("mean")],
    ]
    for source in sources:
        explore(source, tmp_path / "page.html")
        with opened(browser, tmp_path / "page.html") as page:
            assert len(points(drawn(page))) == len(shown(page)) > 0
            for control in ("#x", "#colour", "#panels"):
                for option in range(min(page.locator(f"{control} option").count(), 6)):
                    page.select_option(control, index=option)
                    assert len(points(drawn(page))) > 0


def test_too_much_is_refused_with_advice(cubes, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(explorer, "MOST_ROWS", 11)
    command = ["explore", cubes("normal").view.folder.location, "--out"]
    assert main([*command, str(tmp_path / "page.html")]) == 2
    assert re.search("12 rows .* --where", capsys.readouterr().err)
    assert main([*command, str(tmp_path / "page.pdf"), "--where", "n=8"]) == 2
    assert not list(tmp_path.iterdir())
    assert main([*command, str(tmp_path / "page.html"), "--where", "n=8"]) == 0


def test_ranges_own_rates_and_cubes_without_a_measure(browser, tmp_path):
    study = lostat.Study(
        name="tenths",
        factors={"p": list(np.arange(1, 21) * 0.1)},
        generate=lambda rng, p: rng.normal(),
        truth=0.0,
        methods={"m": lambda data: {"estimate": data, "low": data - 2, "high": data + 2}},
        replications=10,
    )
    cube = lostat.run(study, tmp_path / "cube", workers=0, progress=False)
    far = cube.measure(lambda estimate: abs(estimate) > 9, "far")
    explore({"all": cube, "own": far}, tmp_path / "page.html")
    with opened(browser, tmp_path / "page.html") as page:
        assert "The confidence level is 0.95" in drawn(page).locator("body").inner_text()
        choose(page, measure="far")
        assert "No row of all that passes" in page.locator("#caption").inner_text()
        page.locator("details[data-name=p] input").last.fill("0.3")
        page.keyboard.press("Tab")
        seen = shown(drawn(page))
    assert seen.p.tolist() == ["0.1", "0.2", "0.3"]
    wilson = stats.binomtest(0, 10).proportion_ci(method="wilson")
    assert seen.to.astype(float).tolist() == pytest.approx([wilson.high] * 3, abs=1e-3)
    with pytest.raises(lostat.UsageError, match="the page is HTML"):
        explore(cube, tmp_path / "page.csv")
