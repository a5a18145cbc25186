"""Others' figures for a study: printed beside ours, and judged against them."""

from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd

from lostat.cube.format.names import find_label, label_of
from lostat.report.digits import decimals, rounded
from lostat.report.formats import Entry, Grid
from lostat.report.tables import Table
from lostat.report.tidy import Tidy

# A table has hundreds of figures, so a narrower margin would flag some by chance.
MARGIN = 4


def beside(table: Table, reference: pd.DataFrame) -> Table:
    """Return the table with published figures beside ours.

    The first measure gets every source's figures, and each other measure one source's.
    """
    found: dict[str, dict[str, list[str]]] = {}
    for source, measure, matched in _matches(table, reference):
        if matched[measure].any() and (measure not in found or measure == next(iter(found))):
            found.setdefault(measure, {})[source] = matched[measure].tolist()
    return replace(table, arrangement=replace(table.arrangement, beside=found))


def verdicts(table: Table, reference: pd.DataFrame, full_size: int) -> pd.DataFrame:
    """Return a row for each of their figures that we have too, with `z` and a `verdict`.

    `z` is the difference, less the rounding of their figure, in units of its standard error. That
    counts their replications as well as ours; where they give no number, `full_size` stands in.
    """
    tidy = table.arrangement.tidy
    ours, parts = tidy.frame, []
    for source, measure, matched in _matches(table, reference):
        text = matched[measure]
        theirs = pd.to_numeric(text, errors="coerce")
        rounding = [0.5 * 10.0 ** int(Decimal(x).as_tuple().exponent) if x else 0 for x in text]
        stated = matched["replications"]
        their_n = pd.to_numeric(stated, errors="coerce").fillna(full_size)
        their_n = their_n.mask((stated == "exact") | (source == "exact"), np.inf)
        value, n = ours[measure], pd.Series(tidy.counts(measure))
        error = ours[f"{measure}_mcse"] * np.sqrt(1 + n / their_n)
        slack = pd.Series(rounding)
        if tidy.column(measure).is_rate:
            # Our own error is zero at a rate of 0 or 1, and too small near them.
            pooled = theirs + (value - theirs) * n / (n + their_n)
            binomial = np.sqrt(pooled * (1 - pooled) * (1 / n + 1 / their_n))
            error, slack = np.maximum(error, binomial), slack + 0.5 / n
        gap = value - theirs
        beyond = (gap.abs() - slack).clip(lower=0)
        z = (np.sign(gap) * beyond / error).mask(beyond == 0, 0.0)
        verdict = np.where(z.isna(), "no result", np.where(z.abs() > MARGIN, "differs", "agrees"))
        part = ours[_dims(tidy)].assign(
            measure=measure,
            ours=value,
            ours_mcse=ours[f"{measure}_mcse"],
            n_ok=ours["n_ok"],
            n_failed=ours["n_failed"],
            source=source,
            theirs=text,
            z=z,
            verdict=verdict,
        )
        parts.append(part[text != ""])
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def verdict_grid(table: Table, judged: pd.DataFrame) -> Grid:
    """Lay out `verdicts` with a row for each cell, method and measure, and columns for sources."""
    arrangement, tidy = table.arrangement, table.arrangement.tidy
    dims, sources = [*_dims(tidy), "measure"], list(judged["source"].unique())
    places = {
        name: decimals(*part[["ours", "ours_mcse"]].to_numpy().T, rate=tidy.column(name).is_rate)
        for name, part in judged.groupby("measure")
    }
    rows: dict[tuple[str, ...], list[Entry]] = {}
    for row in judged.to_dict("records"):
        digits = places[row["measure"]]
        ours = Entry(rounded(row["ours"], digits), rounded(row["ours_mcse"], digits, significant=2))
        key = tuple(label_of(row[dim]) for dim in dims)
        entries = rows.setdefault(key, [ours] + [Entry()] * (2 * len(sources)))
        place = 1 + 2 * sources.index(row["source"])
        verdict = row["verdict"].upper() if row["verdict"] == "differs" else row["verdict"]
        entries[place : place + 2] = Entry(row["theirs"]), Entry(verdict)
    notes = arrangement.notes([entries[0] for entries in rows.values()])
    notes.append(f"Figures agree within {MARGIN} standard errors of their difference.")
    for source, part in judged.groupby("source", sort=False):
        agreeing = (part["verdict"] == "agrees").sum()
        notes.append(f"Of {len(part):,} {source} figures, {agreeing:,} agree with ours.")
    names = ["ours", *(name for source in sources for name in (source, "verdict"))]
    return Grid(dims, [(name,) for name in names], list(rows.items()), arrangement.title(), notes)


def _dims(tidy: Tidy) -> list[str]:
    """Return the labels on which published figures are matched with ours."""
    return [dim for dim in tidy.dims if dim not in tidy.settings]


def _matches(table: Table, reference: pd.DataFrame) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Yield (source, measure, the source's rows aligned with ours and blank where it has none)."""
    tidy = table.arrangement.tidy
    dims = _dims(tidy)
    if not set(dims) <= set(reference.columns):
        return
    measures = [name for name in reference.columns if name in tidy.columns]
    ours = list(zip(*map(tidy.labels, dims), strict=True))
    for source, rows in reference.groupby("source", sort=False):
        labels = ([find_label(x, tidy.levels[dim]) for x in rows[dim]] for dim in dims)
        places = dict(zip(zip(*labels, strict=True), rows.index, strict=True))
        matched = rows.reindex([places.get(key, -1) for key in ours]).fillna("")
        for measure in measures:
            yield str(source), measure, matched.reset_index(drop=True)
