"""A study's design for a reader: its mechanisms, true values and methods, and its history."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from lostat._version import __version__
from lostat.cube.selection import Selection
from lostat.cube.store.arrays import Arrays
from lostat.report.digits import decimals, rounded
from lostat.report.facts import describe_run
from lostat.report.formats import Entry, Grid
from lostat.report.names import Names
from lostat.report.tidy import Tidy

_MOST_LEVELS = 20
_RETURNS = {
    "an estimate": "mean_estimate",
    "a standard error": "model_se",
    "an interval": "mean_length",
    "a region": "mean_volume",
}


def mechanisms(arrays: Arrays, selection: Selection, tidy: Tidy, names: Names) -> dict[str, str]:
    """Return the facts of the data-generating mechanisms: factors, levels and the seed."""
    manifest, facts = arrays.manifest, {}
    for x in manifest.region:
        steps = f", in steps of {x['step']}" * bool(x["step"])
        steps += ", on a log scale" * (x["scale"] == "log")
        facts[f"Range of {names.factor(x['name'])}"] = f"{x['low']:g} to {x['high']:g}{steps}"
    if manifest.region and "scenario" in manifest.labels:
        facts["Points in the region"] = f"{len(selection.labels('scenario')):,}"
    for dim in (dim for dim in manifest.labels if dim in tidy.dims):
        levels = [names.level(dim, label) for label in selection.labels(dim)]
        if len(levels) > _MOST_LEVELS:
            levels = [*levels[:5], "…", f"{levels[-1]} ({len(levels):,} levels)"]
        facts[f"Factor {names.factor(dim)}"] = ", ".join(levels)
    cells = tidy.frame.drop_duplicates(list(manifest.labels)) if manifest.labels else [()]
    crossed = math.prod(map(len, selection.axes[:-1]))
    facts["Cells"] = f"{len(cells):,}" + f" of {crossed:,}" * (len(cells) < crossed)
    facts["Replications"] = f"{manifest.replications:,}"
    has_sets = tidy.has_values("coverage") or tidy.has_values("mean_length")
    if manifest.confidence_level is not None and has_sets:
        facts["Confidence level"] = f"{manifest.confidence_level:g}"
    if manifest.alpha is not None:
        facts["Significance level"] = f"{manifest.alpha:g}"
    return facts | ({} if "imported" in manifest.about else {"Seed": str(manifest.seed)})


def scenarios(tidy: Tidy, names: Names) -> Grid | None:
    """Return the table of scenarios, if the study has any."""
    if not (columns := tidy.scenario_columns):
        return None
    labels = dict.fromkeys(zip(*map(tidy.labels, ["scenario", *columns]), strict=True))
    rows = [
        (
            (names.level("scenario", name) if tidy.has_names else str(number),),
            [Entry(text) for text in map(names.level, columns, row)],
        )
        for number, (name, *row) in enumerate(labels, 1)
    ]
    return Grid(["scenario"], [(names.factor(column),) for column in columns], rows)


def levels_meant(
    tidy: Tidy, names: Names, meanings: Mapping[str, str]
) -> dict[str, dict[str, str]]:
    """Return {factor: {level: description}} for the levels that stand for objects."""
    found = {
        names.factor(dim): {
            names.level(dim, label): text
            for label in tidy.levels[dim]
            if (text := meanings.get(f"level:{dim}={label}"))
        }
        for dim in tidy.dims
    }
    return {factor: levels for factor, levels in found.items() if levels}


def truths(arrays: Arrays, tidy: Tidy, names: Names) -> Grid | None:
    """Return a table of the true values, by the factors on which they depend; None if none."""
    manifest, notes = arrays.manifest, []
    if manifest.truth_varies_by:
        values, title = tidy.truths(), "mean true value"
        notes = ["The truth is stored for each replication."]
    else:
        stored = manifest.labels | ({"estimand": manifest.estimands} if manifest.estimands else {})
        ranks = {dim: {x: i for i, x in enumerate(labels)} for dim, labels in stored.items()}
        places = tuple([ranks[dim][x] for x in tidy.labels(dim)] for dim in stored)
        values, title = np.broadcast_to(arrays.read("truth")[places], len(tidy)), "true value"
    known = np.flatnonzero(~np.isnan(values))
    if not len(known):
        return Grid([], [("true value",)], [((), [Entry("varies")])]) if notes else None
    texts = [f"{values[row]:z.6g}" for row in known]
    labels = {dim: np.array(tidy.labels(dim), dtype=object)[known] for dim in tidy.dims}

    def keys(dims: list[str]) -> list[tuple[str, ...]]:
        return list(zip(*(labels[dim] for dim in dims), strict=True)) or [()] * len(known)

    dims = list(tidy.dims)
    for dim in reversed(tidy.dims):
        fewer = [other for other in dims if other != dim]
        if dim != "estimand" and len(set(zip(keys(fewer), texts, strict=True))) == len(
            set(keys(fewer))
        ):
            dims = fewer
    found = dict(zip(keys(dims), texts, strict=True))
    rows = [(tuple(map(names.level, dims, key)), [Entry(text)]) for key, text in found.items()]
    return Grid([*map(names.factor, dims)], [(title,)], rows, notes=notes)


class Method(NamedTuple):
    """A method's name, what the study says that it is, and what it gives."""

    name: str
    meaning: str
    gives: str


def methods(tidy: Tidy, names: Names, meanings: Mapping[str, str]) -> list[Method]:
    """Describe each method."""
    returns = _RETURNS | {"a test": tidy.rejection_rate()}
    given = {what: (tidy.counts(x) > 0) & ~np.isnan(tidy.values(x)) for what, x in returns.items()}
    derived = {what: tidy.is_derived(measure) for what, measure in returns.items()}
    found = []
    for code, label in enumerate(tidy.levels["method"]):
        rows = tidy.codes["method"] == code
        own = [what for what in returns if (given[what] & ~derived[what])[rows].any()]
        wald = [what for what in returns if derived[what][rows].any()]
        text = _listed(own) or "no estimate, interval or test"
        text += f"; Wald's formulas add {_listed(wald)}" * bool(wald)
        meaning = meanings.get(f"method:{label}", "")
        found.append(Method(names.level("method", label), meaning, text))
    return found


def _listed(words: list[str]) -> str:
    """Join words as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def overview(tidy: Tidy, names: Names) -> Grid:
    """Give each main measure's range over the cells, for a study with too many to read."""
    rows = []
    for measure in tidy.main_measures():
        column, values = tidy.column(measure), tidy.values(measure)
        places = decimals(values, tidy.values(f"{measure}_mcse"), rate=column.is_rate)
        for code, label in enumerate(tidy.levels["method"]):
            if len(found := values[(tidy.codes["method"] == code) & ~np.isnan(values)]):
                ranked = np.quantile(found, [0, 0.25, 0.5, 0.75, 1], method="nearest")
                labels = names.measure(column), names.level("method", label)
                rows.append((labels, [Entry(rounded(value, places)) for value in ranked]))
    headings = ["lowest", "first quartile", "median", "third quartile", "highest"]
    return Grid(["measure", "method"], [("over the cells", text) for text in headings], rows)


def provenance(arrays: Arrays) -> dict[str, str]:
    """Return the facts of where a cube came from: its runs, their versions and changes."""
    manifest = arrays.manifest
    facts = {"Cube": f"{arrays.folder.location} (format {manifest.format_version})"}
    if imported := manifest.about.get("imported"):
        facts["Imported"] = f"{imported['rows']:,} rows of {imported['source']}, {imported['when']}"
    else:
        facts["Random streams"] = f"version {manifest.stream_version}"
    facts["This report"] = (
        f"lostat {__version__}, {datetime.now(UTC).isoformat(timespec='seconds')}"
    )
    for number, run in enumerate(manifest.runs, 1):
        facts[f"Run {number}"] = describe_run(run)
        if run.get("source"):
            facts[f"Run {number}, study"] = run["source"]
        facts[f"Run {number}, versions"] = ", ".join(map(" ".join, run["versions"].items()))
        if run.get("accepted_changes"):
            facts[f"Run {number}, accepted changes"] = "; ".join(run["accepted_changes"])
    return facts
