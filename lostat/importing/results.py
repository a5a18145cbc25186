"""Writing a cube from a table that has a row for each replication and method."""

import math
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from numbers import Real
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from lostat.core.errors import UsageError, unknown
from lostat.cube.format.folder import open_folder
from lostat.cube.format.layout import new_manifest
from lostat.cube.format.manifest import Manifest, read_manifest
from lostat.cube.reader import Cube
from lostat.cube.selection import null_mask
from lostat.cube.store.writer import disk_errors_named, writing
from lostat.cube.whole import command_name
from lostat.datafile.frames import from_frame
from lostat.datafile.rows import Hints, Limits, Table, quoted
from lostat.datafile.sources import open_table
from lostat.datafile.spelling import fold
from lostat.importing.arrays import as_arrays
from lostat.importing.levels import Levels
from lostat.importing.placing import Places, RowLabels, as_design, first_repeat, place
from lostat.importing.reading import Read, read
from lostat.importing.roles import Roles, find_roles
from lostat.importing.storing import store

LIMITS = Limits(bytes=4_000_000_000, rows=20_000_000, cells=500_000_000)


def import_results(
    source: pd.DataFrame | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    estimate: str | None = None,
    standard_error: str | None = None,
    low: str | None = None,
    high: str | None = None,
    pvalue: str | None = None,
    truth: float | str | Mapping[Any, float] | None = None,
    method: str | None = None,
    factors: str | Sequence[str] | None = None,
    estimand: str | None = None,
    replication: str | None = None,
    confidence_level: float | None = None,
    null: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    sheet: str | None = None,
    header: int | None = None,
    footer: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: str | Sequence[str] = (),
) -> Cube:
    """Turn a table with a row for each replication and method into a cube.

    A column that is named for its role, such as ``estimate`` or ``method``, need not be given, and
    lostat's own export needs no argument at all. A row with no result counts as a failure, and a
    row that is absent does not count. What was assumed or left out is told on stderr.

    Parameters
    ----------
    source : DataFrame or path
        CSV or other text, Excel, Parquet, Stata or R data.
    out : str or path
        The cube: a folder or an fsspec URL.
    estimate, standard_error, low, high, pvalue : str, optional
        The columns of results. Without limits or p-values, Wald's are derived.
    truth : float, str or mapping, optional
        The true value, its column, or a value for each estimand.
    method, estimand, replication : str, optional
        The columns of labels. Without `replication`, rows are paired by their order.
    factors : str or list of str, optional
        The columns that tell data-generating mechanisms apart.
    confidence_level : float, optional
        That of the intervals; by default 0.95.
    null : mapping, optional
        The levels at which the null hypothesis holds, such as ``{"effect": 0}``.
    overwrite : bool, optional
        Whether to replace a cube that is at `out`.
    sheet, header, footer, separator, decimal, encoding, missing : optional
        For a file that does not explain itself, as the options of ``lostat import``.

    Returns
    -------
    Cube

    Examples
    --------
    >>> import lostat, pandas as pd, tempfile
    >>> rows = pd.DataFrame({"b": [0.4, 0.7, 1.3, 0.6], "se": 0.3})
    >>> with tempfile.TemporaryDirectory() as out:
    ...     cube = lostat.import_results(rows, out, estimate="b", standard_error="se", truth=0.5)
    ...     cube.summary().coverage.item()
    0.75
    """
    if confidence_level is not None and not (
        isinstance(confidence_level, Real) and 0 < confidence_level < 1
    ):
        raise UsageError(f"confidence_level must lie between 0 and 1; got {confidence_level!r}")
    named = {"estimate": estimate, "standard_error": standard_error, "low": low, "high": high}
    named |= {"pvalue": pvalue, "method": method, "estimand": estimand, "replication": replication}
    given = {role: None if name is None else str(name) for role, name in named.items()}
    chosen = None if factors is None else [*map(str, np.atleast_1d(np.array(factors, object)))]
    columns = (*filter(None, given.values()), *(chosen or ()))
    gaps = tuple(map(str, np.atleast_1d(np.array(missing, object))))
    hints = Hints(columns, header, separator, decimal, encoding, sheet, gaps, footer, True, LIMITS)
    origin = list(source) if isinstance(source, pd.DataFrame) else source
    command = command_name("import", origin, given, chosen)
    with disk_errors_named(out):  # before the table is read, which may take minutes
        _refuse_existing(read_manifest(open_folder(out))[0], command, out, overwrite)
    with _opened(source, hints) as table:
        truth, given["truth"] = _truth_or_column(truth, table)
        roles = find_roles(table, given, chosen, with_truth=truth is None)
        found = read(table, roles, hints)
        design, places = _arrange(found, roles)
    sources, fields = as_arrays(found, roles, design, places, truth)
    manifest = _manifest(source, found, design, places, confidence_level, fields)
    if null is not None:
        manifest = _with_null(manifest, null_mask(manifest, null))
    elif "is_null" in found.values:
        manifest = _with_null(manifest, _null_from_rows(found.values["is_null"], design, places))
    with writing(out) as writer:
        _refuse_existing(writer.manifest if writer.stored else None, command, out, overwrite)
        store(writer, command, manifest, sources)
    for note in dict.fromkeys(found.notes):
        print(f"lostat: {ascii(note)[1:-1] if not note.isprintable() else note}", file=sys.stderr)
    return Cube(out)


def _refuse_existing(stored: Manifest | None, command: str, out: object, overwrite: bool) -> None:
    """Refuse to replace a cube, unless asked to or finishing this same import."""
    if stored is not None and stored.unfinished != command and not overwrite:
        raise UsageError(f"{out} already holds a cube; give another --out, or --overwrite")


@contextmanager
def _opened(source: Any, hints: Hints) -> Iterator[Table]:
    """Yield a DataFrame or a file as a table."""
    if isinstance(source, pd.DataFrame):
        yield from_frame(source, hints)
    elif isinstance(source, str | os.PathLike):
        with open_table(source, hints) as table:
            yield table
    else:
        raise UsageError(f"give a DataFrame or the path of a file; got a {type(source).__name__}")


def _truth_or_column(truth: Any, table: Table) -> tuple[Any, str | None]:
    """Return the argument `truth` as (value, None), or as (None, column) if it names one."""
    if not isinstance(truth, str):
        if not isinstance(truth, Real | Mapping | pd.Series | None):
            raise UsageError(f"truth must be a number, a column or a mapping; got {truth!r}")
        return truth, None
    if fold(truth) in map(fold, table.names):
        return None, truth
    try:
        return float(truth), None
    except ValueError:
        raise unknown("column", truth, map(quoted, table.names)) from None


def _arrange(found: Read, roles: Roles) -> tuple[RowLabels, Places]:
    """Return the rows' labels and their indices in the cube. Refuse duplicate rows."""
    count, labels = len(found.rows), found.labels
    ordered = {name: x if roles.is_export else x.rounded().sorted() for name, x in labels.items()}
    design = as_design(
        {name: ordered[name] for name in roles.factors},
        labels.get("method") or Levels(np.zeros(count, dtype=np.int8), ["method"]),
        ordered.get("estimand"),
        {name: labels[name] for name in roles.settings},
    )
    ids = labels.get("replication") or found.values.get("replication")
    places = place(design, ids, count, as_numbered=roles.is_export)
    unused = ", ".join(map(quoted, roles.unused[:20]))
    if repeat := first_repeat(places.flat, math.prod(places.shape)):
        first, second, repeats = repeat
        raise UsageError(
            f"rows {found.rows[first]:,} and {found.rows[second]:,} are duplicates: the same "
            f"replication of {design.describe(first)}"
            + f"; {repeats:,} rows repeat another" * (repeats > 1)
            + f". If one of {unused} tells them apart, give it to --factors, --method or --estimand"
            * bool(unused)
        )
    found.notes.extend([f"did not use the columns {unused}"] * bool(unused))
    if ids is None and places.shape[1] * places.shape[3] > 1:
        found.notes.append("there is no --replication, so rows are paired by their order")
    return design, places


def _manifest(
    source: Any,
    found: Read,
    design: RowLabels,
    places: Places,
    level: float | None,
    fields: dict[str, Any],
) -> Manifest:
    """Return the manifest of the imported cube."""
    name = "a DataFrame" if isinstance(source, pd.DataFrame) else os.fspath(source)
    name = "stdin" if name == "-" else PurePath(name).name
    if "confidence_level" in (*design.factors, *(column["name"] for column in design.columns)):
        if level is not None:
            raise UsageError("confidence_level is a factor of this table, so it cannot be given")
    elif level is None:
        level = float(found.values.get("confidence_level", [0.95])[0])
    varied = {label for x in design.columns if x["dim"] == "method" for label in x["labels"]}
    when = datetime.now(UTC).isoformat(timespec="seconds")
    imported = {"source": name, "rows": len(found.rows), "when": when}
    return new_manifest(
        "results" if name in ("a DataFrame", "stdin") else name.partition(".")[0] or name,
        [{"name": name, "kind": x.kind, "labels": x.labels} for name, x in design.factors.items()],
        design.method.labels,
        places.shape[2],
        design.estimand.labels if design.estimand else None,
        confidence_level=level and float(level),
        estimand_kind=design.estimand.kind if design.estimand else "str",
        columns=design.columns,
        families={x: x.partition("(")[0] for x in design.method.labels if x in varied},
        about={"imported": imported | {"numbering": places.numbering}},
        **fields,
    )


def _null_from_rows(is_null: np.ndarray, design: RowLabels, places: Places) -> np.ndarray:
    """Mark the null cells, from an export's column `is_null`."""
    null = np.zeros((*design.cell_shape, design.width), dtype=bool)
    np.put(null, places.index(())[is_null == 1], True)
    return null[..., 0] if (null == null[..., :1]).all() else null


def _with_null(manifest: Manifest, null: np.ndarray) -> Manifest:
    """Return the manifest with these cells marked as null."""
    by_estimand = null.ndim > len(manifest.factors)
    return replace(manifest, null_cells=np.argwhere(null).tolist(), null_by_estimand=by_estimand)
