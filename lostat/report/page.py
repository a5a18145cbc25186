"""The report: one HTML file that needs no network and runs no script."""

import os
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from lostat.core.errors import UsageError
from lostat.core.files import replacing
from lostat.cube.reader import Cube, as_cube
from lostat.report.arrangement import derived_words
from lostat.report.facts import progress
from lostat.report.failures import problems
from lostat.report.names import Names
from lostat.report.published import beside
from lostat.report.tables import table
from lostat.report.templating import render
from lostat.report.tidy import judged_summary

# How a later run knows a file for its own report. It must never change.
_OPENING = '<!DOCTYPE html>\n<html lang="en" data-lostat="report">\n'
_MANY_ROWS, _MOST_ROWS_OF_ALL, _MOST_ROWS_BY_METHOD = 60, 400, 2000
_MOST_PROBLEMS = 50
_FEW_LEVELS = 12  # of a factor, which are then spelled out under the main figure too


def write_report(
    source: Cube | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    code: bool = False,
    names: Mapping[Any, str] | None = None,
) -> None:
    """Write a study as one offline HTML file, which can serve as a paper's supplement.

    It opens with its main figure and what was found. Then come the aims, data-generating
    mechanisms, estimands, methods and performance measures, and last the failures and the
    provenance.

    Parameters
    ----------
    source : Cube or path
    path : str or path
        The file to write, or an fsspec URL.
    code : bool, optional
        Whether to show the source of the study's functions, as the run stored it.
    names : mapping, optional
        Display names, as for `table`.
    """
    write_page(as_cube(source), path, None, code=code, names=names)


def write_page(
    cube: Cube, path: str | os.PathLike[str], reference: pd.DataFrame | None, **options: Any
) -> None:
    """Write the report. `reference` holds published figures, to show beside ours."""
    text = _page(cube, reference, **options)
    with replacing(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def write_beside(cube: Cube, reference: pd.DataFrame | None, **options: Any) -> str:
    """Write `name.html` beside `name.zarr` and return its path. Overwrite only our own report."""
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
    write_page(cube, path, reference, **options)
    return path


def _page(
    cube: Cube,
    reference: pd.DataFrame | None,
    code: bool = False,
    names: Mapping[Any, str] | None = None,
) -> str:
    """Return the report's HTML."""
    from lostat.report import design, figures
    from lostat.report.findings import Findings

    (arrays, selection), summary, shown_as = cube.view.open(), judged_summary(cube), Names(names)
    manifest, main = arrays.manifest, table(summary, names=names)
    tidy, found = main.arrangement.tidy, problems(cube)
    if len(tidy) > _MOST_ROWS_BY_METHOD and len(tidy.levels["method"]) <= 4:
        main = table(summary, columns="method", names=names)
    findings, kinds = Findings(tidy, shown_as), ("input:", "method:", "level:")
    every = table(summary, "all", names=names) if len(tidy) <= _MOST_ROWS_OF_ALL else None
    meanings = manifest.about.get("meanings", {})
    return render(
        "report.html",
        study=manifest.study,
        progress=progress(summary),
        without_warnings=cube.view.without_warnings,
        levels=findings.levels(),
        biases=findings.biases(),
        failing=findings.failures(),
        derived=derived_words(tidy, ["coverage", tidy.rejection_rate()]),
        description=[*filter(None, re.split(r"\n\s*\n", manifest.about.get("description") or ""))],
        imported="imported" in manifest.about,
        scenarios=None if manifest.region else design.scenarios(tidy, shown_as),
        levels_meant=design.levels_meant(tidy, shown_as, meanings),
        design=design.mechanisms(arrays, selection, tidy, shown_as),
        estimands=", ".join(tidy.levels.get("estimand", ())),
        truths=design.truths(arrays, tidy, shown_as),
        methods=design.methods(tidy, shown_as, meanings),
        code=_code(manifest.about.get("code") or {}, tidy.levels["method"], code),
        main=(main if reference is None else beside(main, reference)).arrangement.grid(),
        overview=design.overview(tidy, shown_as) if len(tidy) > _MANY_ROWS else None,
        many_rows=_MANY_ROWS,
        few_levels=_FEW_LEVELS,
        every=every and every.arrangement.grid(),
        images=list(figures.images(cube, summary, names)),
        problems={
            "failures": [x for x in found if x.kind != "warning"],
            "warnings": [x for x in found if x.kind == "warning"],
        },
        most_problems=_MOST_PROBLEMS,
        provenance=design.provenance(arrays),
        fingerprints={key: x for key, x in manifest.fingerprints.items() if key.startswith(kinds)},
    )


def _code(stored: dict[str, str], methods: list[str], wanted: bool) -> dict[str, dict[str, str]]:
    """Return the source of a study's functions by report section and name, if it is `wanted`."""
    if wanted and not stored:
        raise UsageError("this cube stores no source code; write the report without it")
    sections: dict[str, dict[str, str]] = {"design": {}, "truth": {}, "methods": {}}
    for key, text in stored.items() if wanted else ():
        kind, _, name = key.partition(":")
        section = sections[{"method": "methods", "truth": "truth"}.get(kind, "design")]
        if (kind != "method" or name in methods) and text not in section.values():
            section[name or kind] = text
    return sections
