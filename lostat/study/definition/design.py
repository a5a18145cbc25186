"""A study made ready to run: its fingerprints, its package, and what holds in each cell."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lostat.core.errors import UsageError
from lostat.core.signatures import Declared
from lostat.study.definition.calls import call
from lostat.study.definition.conditions import describe
from lostat.study.definition.definition import Definition
from lostat.study.definition.identity import identify
from lostat.study.definition.outputs import OutputReader
from lostat.study.definition.shipping import Package, Unpacked
from lostat.study.definition.study import Study, define

MOST_CELLS = 100_000
MOST_RESULTS = 10_000_000_000


class CellDesign(NamedTuple):
    """What is known of a cell before any replication runs."""

    labels: dict[str, str]
    wanted: np.ndarray  # for each of the study's methods
    truth: Any  # as the study's function gave it; None if there is none, or it varies
    stored_truth: Any
    null: bool
    confidence_level: float


@dataclass(frozen=True)
class Design:
    """`unpacked` is a copy of the study, so that running it leaves the user's objects alone."""

    fingerprints: dict[str, str]
    package: Package
    unpacked: Unpacked
    cells: list[CellDesign]
    lostats: dict[str, list[Any]]  # what each part uses of lostat, by its fingerprint's key

    @property
    def study(self) -> Definition:
        return self.unpacked.study


def prepare(given: Study | Definition) -> Design:
    """Find every mistake that shows without a cube or a replication."""
    study = define(given)
    check_size(study.cell_count, len(study.methods), study.replications, study.estimands)
    found, package, lostats = identify(study)
    unpacked = package.unpack()
    with unpacked.installed():
        cells = _design_cells(unpacked.study)
    if not any(cell.wanted.any() for cell in cells):
        raise UsageError("where leaves out every cell of the study")
    return Design(found, package, unpacked, cells, lostats)


def check_size(cells: int, methods: int, replications: int, estimands: list[str] | None) -> None:
    """Refuse a cube that is too large to be meant."""
    results = cells * methods * replications * len(estimands or "1")
    if cells > MOST_CELLS:
        raise UsageError(f"the study has {cells:,} cells, and the limit is {MOST_CELLS:,}")
    if results > MOST_RESULTS:
        raise UsageError(f"the study has {results:,} results, and the limit is {MOST_RESULTS:,}")


def _design_cells(study: Definition) -> list[CellDesign]:
    reader = OutputReader(study.estimands, (), study.confidence_level)
    constant = study.inputs.get("truth") if not study.truth_varies else None
    truths: dict[tuple[str, ...], Any] = {}  # a truth may be slow, and use few of the factors
    cells = []
    for labels in study.cells():
        settings = study.settings(labels)

        def ask(what: str, function: Callable[..., Any], *more: Any, at: Any = labels) -> Any:
            try:
                return function(*more)
            except Exception as error:
                place = ", ".join(f"{name}={label}" for name, label in at.items())
                raise UsageError(f"{what} fails at {place or 'once'}: {describe(error)}") from error

        wanted = [
            study.where is None
            or ask("where", _holds, study.where, study.where_needs, settings | {"method": name})
            for name in study.methods
        ]
        truth = None
        if constant is not None and any(wanted):
            needs = study.input_needs["truth"]
            key = tuple(labels.get(name, "") for name in needs.names)
            if key not in truths:
                truths[key] = ask("truth", call, constant, needs, settings)
            truth = truths[key]
        null = study.null is not None and ask(
            "null", _holds, study.null, study.null_needs, settings
        )
        stored, level = ask("truth", reader.truth, truth), settings["confidence_level"]
        cells.append(CellDesign(labels, np.array(wanted), truth, stored, null, level))
    return cells


def _holds(function: Callable[..., Any], needs: Declared, values: dict[str, Any]) -> bool:
    return bool(call(function, needs, values))
