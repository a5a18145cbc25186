"""Running one method on one replication again, in this process, as the runner did."""

import json
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from lostat.core.errors import UsageError
from lostat.cube.format.layout import MESSAGES
from lostat.cube.format.names import FAILED, OK
from lostat.cube.reader import Cube, as_cube
from lostat.cube.store.windows import read_method
from lostat.study.definition.calls import Cell, InputError, Replication, isolated
from lostat.study.definition.conditions import controlled, describe
from lostat.study.definition.definition import Definition, whole_number
from lostat.study.definition.design import Design, prepare
from lostat.study.definition.identity import split_key
from lostat.study.definition.outputs import OutputReader
from lostat.study.definition.study import Study, define
from lostat.study.execution.running import apply_method
from lostat.study.planning.changes import differences


@dataclass(frozen=True, repr=False, eq=False)
class Replay:
    """The result of `replay`.

    Attributes
    ----------
    data : object
        The replication's data, as the method received them. None if `generate` failed.
    result : object
        What the method returned; None if it raised.
    error : Exception or None
        With its traceback: ``raise replay.error``, or ``pdb.post_mortem(replay.error)``.
    values, stored : dict
        The numbers that the result gives now, and those in the cube.
    identical : bool or None
        Whether they agree bit for bit, or both runs failed with one message. None if the cube has
        no result for this replication.
    warnings : tuple of str
        Those that the study's functions issued.
    changes : tuple of str
        How the study or its libraries differ from what the cube recorded.
    """

    data: Any
    result: Any
    error: BaseException | None
    values: dict[str, Any]
    stored: dict[str, Any]
    identical: bool | None
    warnings: tuple[str, ...]
    changes: tuple[str, ...]

    def __repr__(self) -> str:
        outcome = f"error={self.error!r}" if self.error else f"values={self.values}"
        return f"Replay({outcome}, identical={self.identical})"


def replay(
    source: Cube | str | os.PathLike[str],
    study: Study,
    *,
    method: str | None = None,
    replication: int = 0,
    where: Mapping[str, Any] | None = None,
) -> Replay:
    """Make the data of one replication again, and run one method on them in this process.

    Nothing is written. A study that differs from the stored one gets a warning.

    Parameters
    ----------
    source : Cube or path
    study : Study
        The study that made the cube, which stores no code. Its seed is taken from the cube.
    method : str
        May be left out if there is only one.
    replication : int
        Counted from 0.
    where : mapping
        The level of each factor that has several, as in the `cell` column of `Cube.messages`.

    Returns
    -------
    Replay
    """
    wanted = dict(where or {}) | ({} if method is None else {"method": method})
    again = Rerun(as_cube(source).select(**wanted), define(study), replication)
    for change in again.changes:
        warnings.warn(f"the study has changed: {change}", RuntimeWarning, stacklevel=2)
    return again.run()


class Rerun:
    """One replication of a cube in which one cell and one method are selected."""

    def __init__(self, cube: Cube, study: Definition, number: int) -> None:
        arrays, selection = cube.view.open()
        manifest = arrays.manifest
        self.number = whole_number(number, "replication", 0)
        if self.number >= manifest.replications:
            raise UsageError(f"the cube has replications 0 to {manifest.replications - 1} only")
        chosen = {dim: selection.labels(dim) for dim in (*manifest.labels, "method")}
        for dim, labels in chosen.items():
            if len(labels) > 1:
                what = "method" if dim == "method" else f"level of {dim}"
                raise UsageError(f"choose one {what} to replay, of: {', '.join(labels[:20])}")
        stored = (sorted(manifest.labels), manifest.estimands)
        if (sorted(study.factors), study.estimands) != stored:
            raise UsageError(
                f"the cube holds the study {manifest.study!r}, whose factors or estimands are not "
                f"those of {study.name!r}"
            )
        self.method, self.estimands = chosen["method"][0], manifest.estimands
        self._design = prepare(study.changed(None, manifest.seed, chosen))
        self.changes = _changes(self._design, manifest.fingerprints, self.method)
        cell, row = next(selection.cells()), selection.positions["method"][0]
        status, values = read_method(arrays, cell, row, slice(self.number, self.number + 1))
        self.status = int(status[0])
        self._truth = values.pop("truth")[:, 0]
        self.stored = {
            key: self._plain(x[:, 0]) for key, x in values.items() if not np.isnan(x).all()
        }
        self.failure: list[str] | None = None  # the kind and the message
        if self.status == FAILED:
            self.failure = json.loads(str(arrays.read(MESSAGES, (*cell, row, self.number))))[0]

    def run(self, see_data: Callable[[Any], None] | None = None) -> Replay:
        """`see_data` gets the data before the method does, which might never return."""
        design, study = self._design.cells[0], self._design.study
        cell = Cell(study, design.labels, design.truth)
        reader = OutputReader(study.estimands, design.labels, cell.confidence_level)
        data = result = error = None
        values: dict[str, Any] = {}
        message = ""
        with self._design.unpacked.installed(), controlled() as warned:
            replication = Replication(cell, self.number, warned)
            with suppress(InputError):  # it is raised again below
                data = isolated(replication.input("data"))
                if see_data is not None:
                    see_data(isolated(data))
            try:
                replication.input("data")
                if study.truth_varies:
                    reader.truth(replication.truth())
                result = apply_method(cell, cell.methods[self.method], replication, _every_point)
                values = reader.read(result, replication.truth)
            except InputError as failed:
                error = failed.__cause__ or failed
                message = f"in {failed}: {describe(error)}"
            except (Exception, SystemExit) as failed:
                error, message = failed, describe(failed)
        values = {key: self._plain(x) for key, x in values.items() if not np.isnan(x).all()}
        stored = self.stored | ({"truth": self._plain(self._truth)} if "truth" in values else {})
        identical = None
        if self.status == OK:
            identical = error is None and _bits(values) == _bits(stored)
        elif self.failure:
            identical = message == self.failure[1]
        notes = tuple(dict.fromkeys(warned))
        return Replay(data, result, error, values, stored, identical, notes, self.changes)

    def _plain(self, value: Any) -> Any:
        if self.estimands is None:
            return float(np.ravel(value)[0])
        return np.broadcast_to(value, len(self.estimands)).astype(float).tolist()


def _every_point(method: Any, search: Any) -> np.ndarray:
    return method.evaluate(search, 0, len(search.points))


def _bits(values: dict[str, Any]) -> dict[str, list[str]]:
    return {key: [float(x).hex() for x in np.ravel(value)] for key, value in values.items()}


def _changes(design: Design, stored: dict[str, str], method: str) -> tuple[str, ...]:
    """Describe the changes on which this method's results can depend."""
    used = design.study.inputs_used_by(method)
    changed = differences(design, stored)
    bearing = [key for key in changed if key[:6] != "input:" or split_key(key)[0][6:] in used]
    return tuple(dict.fromkeys(changed[key] for key in bearing))
