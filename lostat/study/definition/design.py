"""A study made ready to run: its fingerprints, its package, and what holds in each cell."""

import inspect
import textwrap
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np

from lostat.core.errors import UsageError
from lostat.core.signatures import Declared
from lostat.study.definition.calls import call
from lostat.study.definition.conditions import describe
from lostat.study.definition.definition import Definition
from lostat.study.definition.factors import MOST_CELLS
from lostat.study.definition.identity import identify
from lostat.study.definition.labels import BadResult, labelled
from lostat.study.definition.meanings import meanings
from lostat.study.definition.outputs import OutputReader
from lostat.study.definition.shipping import Package, Unpacked
from lostat.study.definition.study import Study, define

MOST_RESULTS = 10_000_000_000
_LONGEST_SOURCE = 4000  # characters of one function


class CellDesign(NamedTuple):
    """What is known of a cell before any replication runs."""

    labels: dict[str, str]
    wanted: np.ndarray  # for each of the study's methods
    truth: Any  # as the study's function gave it; None if there is none, or workers find it
    stored_truth: Any
    null: bool | np.ndarray  # by estimand, if the study tells them apart
    confidence_level: float
    significance_level: float
    replications: range | None  # if a round of a search wants only these


@dataclass(frozen=True)
class Design:
    """A study that is ready to run, with its fingerprints and its cells.

    `unpacked` is a copy of the study, so that running it leaves the user's objects alone.
    """

    fingerprints: dict[str, str]
    package: Package
    unpacked: Unpacked
    cells: list[CellDesign]
    lostats: dict[str, list[Any]]  # what each part uses of lostat, by its fingerprint's key
    about: dict[str, Any]

    @property
    def study(self) -> Definition:
        return self.unpacked.study


def prepare(given: Study | Definition, *, first_only: bool = False) -> Design:
    """Make a study ready to run, and refuse any mistake that shows before a replication does.

    With `first_only`, the cells end at the first that is wanted.
    """
    study = define(given)
    check_size(study.cell_count, len(study.methods), study.replications, study.estimands)
    found, package, lostats = identify(study)
    unpacked = package.unpack()
    with unpacked.installed():
        cells = design_cells(unpacked.study, first_only)
    if not any(cell.wanted.any() for cell in cells):
        raise UsageError("where leaves out every cell of the study")
    return Design(found, package, unpacked, cells, lostats, _about(study))


def check_size(cells: int, methods: int, replications: int, estimands: list[str] | None) -> None:
    """Refuse a cube that is too large to be meant."""
    results = cells * methods * replications * (len(estimands) if estimands else 1)
    if cells > MOST_CELLS:
        raise UsageError(f"the study has {cells:,} cells, and the limit is {MOST_CELLS:,}")
    if results > MOST_RESULTS:
        raise UsageError(f"the study has {results:,} results, and the limit is {MOST_RESULTS:,}")


def design_cells(study: Definition, first_only: bool = False) -> list[CellDesign]:
    """Evaluate `where`, `truth` and `null` in each cell, and return a `CellDesign` for each."""
    reader = OutputReader(study.estimands, (), study.confidence_level)
    constant = (
        study.inputs.get("truth") if not (study.truth_varies or study.truth_needs_setup) else None
    )
    truths: dict[tuple[str, ...], Any] = {}  # a truth may be slow, and use few of the factors
    cells = []
    for labels in study.cells():
        settings = study.settings(labels)

        def ask(what: str, function: Callable[..., Any], *more: Any, at: Any = labels) -> Any:
            """Call a function, and turn its error into a `UsageError` that names the cell."""
            try:
                return function(*more)
            except Exception as error:
                place = ", ".join(f"{name}={label}" for name, label in at.items())
                raise UsageError(f"{what} fails at {place or 'once'}: {describe(error)}") from error

        allotment = (study.allotments or {}).get(tuple(labels.values()))
        asked = (
            study.methods if study.allotments is None else allotment.methods if allotment else ()
        )
        wanted = [
            name in asked and ask("where", is_wanted, study, settings, name)
            for name in study.methods
        ]
        truth, stored = None, np.nan
        if constant is not None and any(wanted):
            needs = study.input_needs["truth"]
            key = tuple(x for name, x in study.with_columns(labels).items() if name in needs.names)
            if key not in truths:
                truth = ask("truth", call, constant, needs, settings)
                truths[key] = truth, ask("truth", reader.truth, truth)
            truth, stored = truths[key]
        null = study.null is not None and ask("null", is_null, study, reader, settings)
        levels = settings["confidence_level"], study.significance_level(settings)
        part = allotment.replications if allotment else None
        cells.append(CellDesign(labels, np.array(wanted), truth, stored, null, *levels, part))
        if first_only and any(wanted):
            break
    return cells


def _holds(function: Callable[..., Any], needs: Declared, values: dict[str, Any]) -> bool:
    """Call `where` or `null`, and return its answer as a bool."""
    return bool(call(function, needs, values))


def is_wanted(study: Definition, settings: dict[str, Any], method: str) -> bool:
    """Tell whether `where` keeps a method in a cell. With no `where`, it does."""
    values = settings | {"method": method}
    return study.where is None or _holds(study.where, study.where_needs, values)


def is_null(study: Definition, reader: OutputReader, settings: dict[str, Any]) -> Any:
    """Tell whether the null hypothesis holds in a cell: one bool, or an array by estimand."""
    assert study.null is not None
    if study.estimand_levels is not None and "estimand" in study.null_needs.names:
        each = [settings | {"estimand": x} for x in study.estimand_levels.levels.values()]
        return np.array([_holds(study.null, study.null_needs, values) for values in each])
    answer = call(study.null, study.null_needs, settings)
    if labelled(answer) is None and np.size(answer) == 1:
        return bool(answer)
    found = reader.value("null", answer)
    if not np.isin(found, (0, 1)).all():
        raise BadResult(f"it must give true or false; got {answer!r}")
    return found == 1


def _about(study: Definition) -> dict[str, Any]:
    """Return what a report can say of a study: its description, and its functions' text."""
    functions = {"generate" if name == "data" else name: f for name, f in study.inputs.items()}
    for name, method in study.methods.items():
        variant = study.variants.get(name)
        functions[f"method:{variant.family if variant else name}"] = (
            variant.varied.function if variant else method
        )
    code = {}
    for name, function in functions.items():
        if inspect.isfunction(function) and not str(function.__module__).startswith(
            "lostat.methods"
        ):
            with suppress(OSError, SyntaxError, TokenError, IndexError):  # it has no file
                code[name] = textwrap.dedent(inspect.getsource(function))[:_LONGEST_SOURCE]
    about = {"code": code, "meanings": meanings(study), "data_inputs": study.data_inputs}
    return about | ({"description": study.description} if study.description else {})
