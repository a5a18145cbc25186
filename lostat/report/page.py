"""The report: one HTML file that needs no network and runs no script."""

import base64
import io
import math
import os
import warnings
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from lostat._version import __version__
from lostat.core.display import TABLE_STYLE, facts_html
from lostat.core.errors import UsageError
from lostat.core.files import replacing
from lostat.cube.format.manifest import FORMAT_VERSION
from lostat.cube.reader import Cube, as_cube
from lostat.report.escaping import for_html
from lostat.report.facts import describe_run, progress
from lostat.report.failures import problems
from lostat.report.published import beside
from lostat.report.tables import Table, table

# How a later run knows a file for its own report. It must never change.
_OPENING = '<!DOCTYPE html>\n<html lang="en" data-lostat="report">\n'
_MOST_ROWS, _MOST_PROBLEMS, _DPI = 2000, 50, 150
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
  max-width: 72rem; margin: 0 auto; padding: 1.5rem; overflow-wrap: break-word; }
h1 { margin-bottom: 0; } h2 { margin-top: 2em; border-bottom: 1px solid #ccc; }
nav a { margin-right: 1em; color: #0b5c99; display: inline-block; }
.wide { overflow-x: auto; margin: 1em 0; } .notes, figcaption { color: #555; font-size: 0.9em; }
figure { margin: 2em 0; break-inside: avoid; } img { max-width: 100%; height: auto; }
summary { cursor: pointer; color: #0b5c99; } li { margin-bottom: 0.8em; }
code { background: #f3f3f3; padding: 0.1em 0.3em; font-size: 0.9em; overflow-wrap: anywhere; }
@media print { nav { display: none; } .wide { overflow: visible; } }
"""


def write_report(source: Cube | str | os.PathLike[str], path: str | os.PathLike[str]) -> None:
    """Write a study's design, tables, plots, failures and provenance as one offline HTML file.

    Parameters
    ----------
    source : Cube or path
    path : str or path
        The file to write, or an fsspec URL.
    """
    write_page(as_cube(source), path, None)


def write_page(cube: Cube, path: str | os.PathLike[str], reference: pd.DataFrame | None) -> None:
    """`reference` holds others' figures, to show beside ours."""
    text = _page(cube, reference)
    with replacing(path) as file:
        file.write(text.encode())


def write_beside(cube: Cube, reference: pd.DataFrame | None) -> str:
    """Write `name.html` beside `name.zarr`, unless another's file is there. Return its place."""
    import fsspec

    location = cube.view.folder.location
    location = location.rstrip("/") if "://" in location else os.path.expanduser(location)
    if "://" not in location:
        named = os.path.basename(os.path.normpath(location)) not in (".", "..")
        location = os.path.normpath(location) if named else os.path.abspath(location)
    path = location.removesuffix(".zarr") + ".html"
    try:
        with fsspec.open(path, "rb").open() if "://" in path else open(path, "rb") as file:
            ours = file.read(len(_OPENING)) == _OPENING.encode()
    except FileNotFoundError:
        ours = not os.path.islink(path)
    if not ours:
        raise UsageError(f"{path} is not a lostat report, so it was left alone")
    write_page(cube, path, reference)
    return path


def _page(cube: Cube, reference: pd.DataFrame | None) -> str:
    summary = cube.summary()
    sections = {
        "Design": _design(cube),
        "Tables": _tables(summary, reference),
        "Plots": _plots(cube, summary),
        "Failures": _failures(cube),
        "Provenance": _provenance(cube),
    }
    name = for_html(summary.attrs["study"])
    lines = [
        '<head><meta charset="utf-8">',
        '<meta http-equiv="Content-Security-Policy" '
        """content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">""",
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<link rel="icon" href="data:,">',
        f"<title>{name}</title><style>{_STYLE}{TABLE_STYLE}</style></head>",
        f"<body><h1>{name}</h1><p>{progress(summary)}.</p>",
        "<nav>" + " ".join(f'<a href="#{x.lower()}">{x}</a>' for x in sections) + "</nav>",
    ]
    for title, parts in sections.items():
        lines += [f'<h2 id="{title.lower()}">{title}</h2>', *parts]
    return _OPENING + "\n".join(lines) + "\n</body></html>\n"


def _wide(html: str) -> str:
    return f'<div class="wide">{html}</div>'


def _design(cube: Cube) -> Iterator[str]:
    arrays, selection = cube.view.open()
    manifest = arrays.manifest
    facts = {
        f"Factor {dim}" if dim in manifest.labels else f"{dim.title()}s": ", ".join(
            selection.labels(dim)
        )
        for dim in selection.positions
    }
    facts["Cells"] = f"{math.prod(len(selection.positions[f]) for f in manifest.labels):,}"
    facts["Replications"] = f"{manifest.replications:,}"
    if manifest.confidence_level is not None:
        facts["Confidence level"] = f"{manifest.confidence_level:g}"
    yield _wide(facts_html(facts | {"Seed": str(manifest.seed)}))


def _tables(summary: xr.Dataset, reference: pd.DataFrame | None) -> Iterator[str]:
    def shown(found: Table) -> str:
        return _wide(found._html(_MOST_ROWS))

    main = table(summary)
    yield shown(main if reference is None else beside(main, reference))
    yield f"<details><summary>Every measure</summary>{shown(table(summary, 'all'))}</details>"


def _plots(cube: Cube, summary: xr.Dataset) -> Iterator[str]:
    drawn = 0
    for caption, draw in _figures(cube, summary):
        image = io.BytesIO()
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph .* missing")
                figure = draw()
                figure.savefig(image, format="png", dpi=_DPI)
        except UsageError:  # the study has nothing of this kind
            continue
        drawn += 1
        width, height = (round(96 * inches) for inches in figure.get_size_inches())
        yield (
            f'<figure><img alt="{for_html(caption)}" width="{width}" height="{height}" '
            f'src="data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}">'
            f"<figcaption>{for_html(caption)}</figcaption></figure>"
        )
    if not drawn:
        yield "<p>There is nothing to plot yet.</p>"


def _figures(cube: Cube, summary: xr.Dataset) -> Iterator[tuple[str, Callable[[], Any]]]:
    from lostat.report.plots import curves, studies, trials, zipper
    from lostat.report.plots.canvas import MOST_PANELS
    from lostat.report.plots.points import Points

    try:
        first = Points(summary, studies.first_measure(summary))
    except UsageError:
        return
    yield f"The {first.name} of each method.", partial(curves.curves, first, None)
    varying = [dim for dim in first.factors if len(first.labels[dim]) > 1]
    if len(varying) > 1 and len(first.panels(first.default_x() or "")) <= MOST_PANELS:
        yield f"The {first.name} in every cell.", partial(curves.nested_loop, first)
    if first.measure == "coverage":
        yield (
            "Size against coverage. The best method is the lowest of those that reach the line.",
            lambda: curves.length(first, Points(summary, studies.size_measure(summary))),
        )
        yield (
            "The intervals, ranked by how far they lie from the truth. The misses should begin at "
            "the dashed line.",
            partial(zipper.zip_plot, cube, first, 12),
        )
        yield "The rejection rate.", lambda: curves.curves(Points(summary, "rejection_rate"), None)
    yield (
        "A local method's trial points in one replication.",
        partial(trials.stored_trials, cube, None),
    )


def _failures(cube: Cube) -> Iterator[str]:
    found = problems(cube)
    for title, warning in (("failures", False), ("warnings", True)):
        chosen = [problem for problem in found if (problem.kind == "warning") == warning]
        if not chosen:
            yield f"<p>There are no {title}.</p>"
            continue
        yield f"<p>The {title}, each with a command that replays one:</p><ul>"
        for x in chosen[:_MOST_PROBLEMS]:
            yield (
                f"<li>{x.replications:,} × <b>{for_html(x.method)}</b>: {for_html(x.text)}<br>"
                f"<code>{for_html(x.command)}</code></li>"
            )
        yield "</ul>"
        if len(chosen) > _MOST_PROBLEMS:
            yield f"<p><code>lostat status --all</code> lists all {len(chosen):,}.</p>"


def _provenance(cube: Cube) -> Iterator[str]:
    manifest = cube.view.arrays().manifest
    facts = {
        "Cube": f"{cube.view.folder.location} (format {FORMAT_VERSION})",
        "Random streams": f"version {manifest.stream_version}",
        "This report": f"lostat {__version__}, {datetime.now(UTC).isoformat(timespec='seconds')}",
    }
    for number, run in enumerate(manifest.runs, 1):
        facts[f"Run {number}"] = describe_run(run)
        if run.get("source"):
            facts[f"Run {number}, study"] = run["source"]
        facts[f"Run {number}, versions"] = ", ".join(map(" ".join, run["versions"].items()))
        if run.get("accepted_changes"):
            facts[f"Run {number}, accepted changes"] = "; ".join(run["accepted_changes"])
    yield _wide(facts_html(facts))
    kinds = ("input:", "method:", "level:")
    prints = {key: x for key, x in manifest.fingerprints.items() if key.startswith(kinds)}
    yield f"<details><summary>Fingerprints</summary>{_wide(facts_html(prints))}</details>"
