"""The explorer: one HTML file in which a reader plots, filters and sorts cubes' measures."""

import base64
import gzip
import hashlib
import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lostat.core.errors import UsageError
from lostat.core.files import replacing
from lostat.cube.measures.datasets import free_name
from lostat.cube.measures.formulas import Z
from lostat.cube.reader import Cube, as_cube
from lostat.report.arrangement import derived_words
from lostat.report.digits import decimals
from lostat.report.escaping import for_spreadsheet, for_terminal
from lostat.report.facts import progress
from lostat.report.names import Names
from lostat.report.nominal import CONSERVATIVE, LIBERAL, marks, nominal
from lostat.report.templating import render
from lostat.report.tidy import Tidy, as_summary

# Cells × methods × estimands, over all the cubes. The page grows by about 330 bytes for each.
MOST_ROWS = 50_000

Source = Cube | xr.Dataset | str | os.PathLike[str]


def explore(
    cubes: Source | Iterable[Source] | Mapping[str, Source], path: str | os.PathLike[str]
) -> None:
    """Write one interactive HTML page, which needs no server and no network.

    Its reader picks the measure, the axes, the panels and the methods, filters levels, sorts the
    table, and downloads what is shown. It holds summaries only, and no replication's results.

    Parameters
    ----------
    cubes : Cube, path or Dataset, or a list or a mapping of them
        Cubes, or what their `summary`, `compare` or `measure` returned. A mapping gives the names
        to show. Together they may have 50,000 rows: cells × methods × estimands.
    path : str or path
        The file to write, or an fsspec URL.
    """
    from plotly.offline import get_plotlyjs

    if PurePath(path).suffix.lower() not in (".html", ".htm", ""):
        raise UsageError(f"the page is HTML, so end its name in .html; got {os.fspath(path)}")
    summaries = {name: as_summary(source) for name, source in _named(cubes).items()}
    tidies = {name: Tidy(summary) for name, summary in summaries.items()}
    facts = [f"{x}. " * (len(tidies) > 1) + _facts(tidies[x], summaries[x]) for x in tidies]
    own = (resources.files("lostat.report") / "templates" / "explorer.js").read_text("utf-8")
    scripts = [get_plotlyjs(), own]
    text = render(
        "explorer.html",
        title=", ".join(tidies),
        facts=facts,
        data=_data(tidies),
        scripts=scripts,
        hashes=[base64.b64encode(hashlib.sha256(x.encode()).digest()).decode() for x in scripts],
    )
    with replacing(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def _named(cubes: Any) -> dict[str, Cube | xr.Dataset]:
    """Return the cubes by name: the user's, or else a distinct one. Refuse too many rows."""
    is_one = isinstance(cubes, Cube | xr.Dataset | str | os.PathLike)
    if not is_one and not isinstance(cubes, Iterable):
        raise UsageError(f"give a cube, its path, or a list of them; got {cubes!r}")
    is_named = not is_one and isinstance(cubes, Mapping)
    given = [cubes] if is_one else cubes.values() if is_named else cubes
    sources = [x if isinstance(x, xr.Dataset) else as_cube(x) for x in given]
    if not sources:
        raise UsageError("give at least one cube to explore")
    if (rows := sum(map(_rows, sources))) > MOST_ROWS:
        raise UsageError(
            f"the page would have {rows:,} rows (cells × methods × estimands), and a browser "
            f"handles {MOST_ROWS:,}; select a part, with --where FACTOR=A,B or cube.select(…)"
        )
    if is_named:
        return dict(zip(map(str, cubes), sources, strict=True))
    choices = [_names_of(source, number) for number, source in enumerate(sources, 1)]
    uses = Counter(name for names in choices for name in set(names))
    return {
        next((name for name in names if uses[name] == 1), names[-1]): source
        for names, source in zip(choices, sources, strict=True)
    }


def _rows(source: Cube | xr.Dataset) -> int:
    """Return the number of rows that a source would add to the page."""
    if isinstance(source, Cube):
        return math.prod(map(len, source.view.open()[1].positions.values()))
    return int(as_summary(source)["n_ok"].size) * source.sizes.get("estimand", 1)


def _names_of(source: Cube | xr.Dataset, number: int) -> list[str]:
    """Return the names that a source could have, the plainest first."""
    if isinstance(source, xr.Dataset):
        study = str(source.attrs.get("study", "summary"))
        return [study, f"{study} ({number})"]
    study, place = source.view.arrays().manifest.study, source.view.folder.location.rstrip("/")
    return [study, os.path.basename(place).removesuffix(".zarr"), place, f"{study} ({number})"]


def _facts(tidy: Tidy, summary: xr.Dataset) -> str:
    """Return the sentences that describe one source on the page."""
    facts, attributes = [f"{progress(summary)}."], tidy.attributes
    if "confidence_level" in attributes and tidy.has_values("coverage"):
        facts.append(f"The confidence level is {attributes['confidence_level']:g}.")
    if tidy.compared:
        pairing = attributes.get("pairing", "paired by replication")
        facts += ["Each figure is {} less {}, {}.".format(*tidy.compared, pairing)]
        facts += [attributes.get("remarks", "")]
    if attributes.get("without_warnings"):
        facts.append("The replications that gave a warning are left out.")
    return " ".join(filter(None, facts))


class _Columns:
    """Columns of numbers with a value for each row, as one compressed block. Each is kept once."""

    def __init__(self) -> None:
        self._places: dict[bytes, int] = {}

    def add(self, parts: Iterable[Any]) -> int:
        """Concatenate the cubes' parts of a column, store it if new, and return its index."""
        column = np.concatenate([*parts]).astype("<f8").tobytes()
        return self._places.setdefault(column, len(self._places))

    def encoded(self) -> str:
        return base64.b64encode(gzip.compress(b"".join(self._places), 6, mtime=0)).decode()


def _data(tidies: Mapping[str, Tidy]) -> dict[str, Any]:
    """Return what explorer.js reads. The cubes' rows follow one another."""
    parts, columns = list(tidies.values()), _Columns()
    names = list(dict.fromkeys(dim for tidy in parts for dim in tidy.dims))
    dims = [_dimension(name, parts, columns) for name in names]
    if len(parts) > 1:
        codes = columns.add(np.full(len(tidy), i) for i, tidy in enumerate(parts))
        dims.insert(0, _labelled(free_name("cube", names), "cube", list(tidies), codes))
    main = [name for tidy in parts for name in tidy.main_measures()]
    others = [name for tidy in parts for name in tidy.columns if tidy.has_values(name)]
    measures = [_measure(x, x in main, parts, columns) for x in dict.fromkeys(main + others)]
    if not measures:
        raise UsageError("there is nothing to explore yet: no replication has succeeded")
    return {
        "rows": sum(map(len, parts)),
        "z": Z,
        "dims": dims,
        "measures": measures,
        "failed": columns.add(tidy.values("n_failed") for tidy in parts),
        "isDifference": columns.add(np.full(len(tidy), bool(tidy.compared)) for tidy in parts),
        "columns": columns.encoded(),
    }


def _dimension(name: str, parts: Sequence[Tidy], columns: _Columns) -> dict[str, Any]:
    """Describe a factor, the methods or the estimands. A cube that lacks it has no label."""
    rows = [
        x for tidy in parts for x in (tidy.labels(name) if name in tidy.dims else [""] * len(tidy))
    ]
    used, in_order = set(rows), (x for tidy in parts for x in tidy.levels.get(name, ()))
    labels = [label for label in dict.fromkeys([*in_order, ""]) if label in used]
    role = name if name in ("method", "scenario") else "factor"
    role = "setting" if any(name in tidy.settings for tidy in parts) else role
    role = "column" if any(name in tidy.scenario_columns for tidy in parts) else role
    found = _labelled(name, role, labels, columns.add([pd.Index(labels).get_indexer(rows)]))
    numbers = pd.to_numeric(pd.Series([x for x in labels if x], dtype=object), errors="coerce")
    if role != "method" and np.isfinite(numbers.to_numpy(float)).all():
        found["numbers"] = [float(label) if label else None for label in labels]
    if role == "method":
        families = {method: x for tidy in parts for method, x in tidy.families.items()}
        found["families"] = [for_terminal(families.get(label, label)) for label in labels]
    return found


def _labelled(name: str, role: str, labels: list[str], codes: int) -> dict[str, Any]:
    """Return the page's description of a dimension, with its labels escaped."""
    return {
        "name": name,
        "header": for_spreadsheet(name),
        "role": role,
        "labels": [for_terminal(Names().level(name, label)) or "–" for label in labels],
        "forCsv": [for_spreadsheet(label) for label in labels],
        "codes": codes,
    }


def _measure(name: str, is_main: bool, parts: Sequence[Tidy], columns: _Columns) -> dict[str, Any]:
    """Return the page's description of a measure, and store its columns of numbers."""
    column = next(tidy.columns[name] for tidy in parts if name in tidy.columns)
    values, errors = (
        np.concatenate([x.values(key) for x in parts]) for key in (name, f"{name}_mcse")
    )

    def target(tidy: Tidy) -> np.ndarray:
        is_zero = tidy.compared or column.target == "zero"
        return np.zeros(len(tidy)) if is_zero else nominal(tidy, name)

    signs = np.concatenate([marks(tidy, name) for tidy in parts])
    derived = next(filter(None, (derived_words(tidy, [name]) for tidy in parts)), "")
    return {
        "name": for_spreadsheet(name),
        "label": for_terminal(column.spoken),
        "isMain": is_main,
        "isRate": column.is_rate,
        "decimals": decimals(values, errors, rate=column.is_rate),
        "note": f"Some figures rest on {derived}" * bool(derived),
        "value": columns.add([values]),
        "error": columns.add([errors]),
        "count": columns.add(tidy.counts(name) for tidy in parts),
        "target": columns.add(map(target, parts)),
        "mark": columns.add([1 * (signs == LIBERAL) + 2 * (signs == CONSERVATIVE)]),
    }
