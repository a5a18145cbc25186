"""Running one method on one replication again, in this process, as the runner did."""

import itertools
import json
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lostat.core.errors import LostatWarning, UsageError
from lostat.cube.format.contents import present
from lostat.cube.format.layout import MESSAGES
from lostat.cube.format.manifest import Manifest
from lostat.cube.format.names import FAILED, OK
from lostat.cube.reader import Cube, as_cube
from lostat.study.definition.calls import InputError, SetupValues, StreamNames, isolated
from lostat.study.definition.checks import whole_number
from lostat.study.definition.definition import Definition
from lostat.study.definition.design import CellDesign, Design, prepare
from lostat.study.definition.identity import split_key
from lostat.study.definition.stacks import UncutError, cut
from lostat.study.definition.study import Study, define
from lostat.study.execution.attempts import Attempt, Runner, running, users_frames
from lostat.study.execution.batches import Batch
from lostat.study.planning.changes import differences
from lostat.study.planning.comparison import estimands_read


@dataclass(frozen=True, repr=False, eq=False)
class Replay:
    """The result of `replay`.

    Attributes
    ----------
    data : object
        The replication's data, as the method received them. None if `generate` failed.
    result : object
        What the method returned, for the whole stack in a vectorized study; None if it raised.
    error : Exception or None
        With its traceback: ``raise replay.error``, or ``pdb.post_mortem(replay.error)``.
    values, stored : dict
        The values that the result gives now, and those in the cube.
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
        warnings.warn(f"the study has changed: {change}", LostatWarning, stacklevel=2)
    return again.run()


class Rerun:
    """One replication of a cube in which one cell and one method are selected."""

    def __init__(self, cube: Cube, study: Definition, number: int) -> None:
        arrays, selection = cube.view.open()
        manifest = arrays.manifest
        if "imported" in manifest.about:
            raise UsageError("the cube holds imported results, which cannot be replayed")
        self.number = whole_number(number, "replication", 0)
        if self.number >= manifest.replications:
            raise UsageError(f"the cube has replications 0 to {manifest.replications - 1} only")
        chosen = {dim: selection.labels(dim) for dim in (*manifest.labels, "method")}
        for dim, labels in chosen.items():
            if len(labels) > 1:
                what = "method" if dim == "method" else f"level of {dim}"
                raise UsageError(f"choose one {what} to replay, of: {', '.join(labels[:20])}")
        # An edit may have ordered or renamed the estimands. One that it dropped has no label.
        kept = {name: x for name, x in estimands_read(manifest).items() if x is not None}
        if (sorted(study.factors), study.estimands or []) != (sorted(manifest.labels), [*kept]):
            raise UsageError(
                f"the cube holds the study {manifest.study!r}, whose factors or estimands are not "
                f"those of {study.name!r}"
            )
        self.method, self._stream_names = chosen["method"][0], manifest.stream_names
        self._design = prepare(_at(study, manifest, chosen))
        self.changes = _changes(self._design, manifest.fingerprints, self.method)
        place = (*next(selection.cells()), selection.positions["method"][0], self.number)
        self.status = int(arrays.read("status", place))
        order = [*map(manifest.estimands.index, kept.values())] if manifest.estimands else ...
        truth = arrays.read_truth((*place[:-2], *(slice(i, i + 1) for i in place[-2:])))
        self._truth = truth[0, 0, order]
        keys = manifest.result_keys if self.status == OK else []
        self.stored = plain({key: arrays.read(key, place)[order] for key in keys}, study.estimands)
        self.failure: list[str] | None = None  # the kind and the message
        if self.status == FAILED:
            self.failure = json.loads(arrays.read(MESSAGES, place).item())[0]

    def run(self, see_data: Callable[[Any], None] | None = None) -> Replay:
        """Run the method again, and compare its values with the stored ones.

        `see_data` gets the data first, since the method might never return.
        """
        design, number = self._design, self.number
        data, outcomes = run_once(design, design.cells[0], number, self._stream_names, see_data)
        attempt, values, warned = outcomes[self.method]
        stored = self.stored
        if "truth" in values:
            stored = stored | plain({"truth": self._truth}, design.study.estimands)
        identical = None
        if self.status == OK:
            identical = attempt.error is None and _bits(values) == _bits(stored)
        elif self.failure:
            identical = attempt.failure is not None and attempt.failure[1] == self.failure[1]
        error = attempt.error and attempt.error.with_traceback(users_frames(attempt.error))
        return Replay(data, attempt.result, error, values, stored, identical, warned, self.changes)


class Outcome(NamedTuple):
    """One method's attempt, with its values as plain Python, and its warnings."""

    attempt: Attempt
    values: dict[str, Any]
    warnings: tuple[str, ...]


def run_once(
    design: Design,
    cell: CellDesign,
    number: int,
    names: StreamNames,
    see_data: Callable[[Any], None] | None = None,
) -> tuple[Any, dict[str, Outcome]]:
    """Run one replication. Return its data, None if `generate` failed, and outcomes by method."""
    study, data, outcomes = design.study, None, {}
    with running(design.unpacked) as warned:
        runner = Runner(study, cell.labels, cell.truth, warned, SetupValues(), names)
        with runner.streams():
            if study.batch is not None:
                return _run_in_batch(runner, cell, *divmod(number, study.batch), see_data)
            replication = runner.replication(number)
            with suppress(InputError):  # each method then fails with it
                data = isolated(replication.input("data"))
                if see_data is not None:
                    see_data(isolated(data))
            for name, method in itertools.compress(runner.cell.methods.items(), cell.wanted):
                warned.clear()
                attempt = runner.attempt(method, replication)
                values = plain(attempt.values, study.estimands)
                outcomes[name] = Outcome(attempt, values, tuple(dict.fromkeys(warned)))
    return data, outcomes


def _run_in_batch(
    runner: Runner, cell: CellDesign, index: int, place: int, see_data: Callable[[Any], None] | None
) -> tuple[Any, dict[str, Outcome]]:
    """Do what `run_once` does for a vectorized study, at one place in a batch."""
    study, batch, data, outcomes = runner.cell.study, Batch(runner, index), None, {}
    with suppress(InputError):
        data = isolated(batch.whole.input("data"))
        with suppress(UncutError):
            data = cut(data, place, batch.size)
        if see_data is not None:
            see_data(isolated(data))
    for name in itertools.compress(study.methods, cell.wanted):
        stretches = batch.run(name, np.arange(batch.size) == place)
        last = [x for x in stretches if x.part.start <= place < x.part.stop][-1]
        attempt, inside = last.attempt, place - last.part.start
        if attempt.truth is not None and study.truth_varies:
            attempt.truth = attempt.truth[inside]
        values = plain({key: x[inside] for key, x in attempt.values.items()}, study.estimands)
        outcomes[name] = Outcome(attempt, values, tuple(sorted(last.warned)))
    return data, outcomes


def plain(values: Mapping[str, Any], estimands: list[str] | None) -> dict[str, Any]:
    """Return the values that are present, as numbers and strings or as lists by estimand."""
    shape = () if estimands is None else len(estimands)
    arrays = {key: np.broadcast_to(value, shape) for key, value in values.items()}
    return {key: x.tolist() for key, x in arrays.items() if present(x.ravel(), 1).any()}


def _at(study: Definition, manifest: Manifest, chosen: dict[str, list[str]]) -> Definition:
    """Return the study narrowed to one cell and method of a cube, even one that a run added."""
    wanted: dict[str, Any] = dict(chosen)
    for column in manifest.columns:
        dim, level = column["dim"], chosen[column["dim"]][0]
        if level not in study.written_levels[dim] and level in column["labels"]:
            wanted[column.get("argument", column["name"])] = column["labels"][level]
            wanted.pop(dim, None)
            if dim == "method":
                wanted[dim] = manifest.families.get(level, level)
    return study.changed(None, manifest.seed, wanted).changed(factors=chosen)


def _bits(values: dict[str, Any]) -> dict[str, list[str]]:
    """Return values as their reprs, which are equal only for equal floats or two NaN."""
    return {key: list(map(repr, np.ravel(value).tolist())) for key, value in values.items()}


def _changes(design: Design, stored: dict[str, str], method: str) -> tuple[str, ...]:
    """Describe the changes on which this method's results can depend."""
    used = design.study.inputs_used_by(method)
    changed = differences(design, stored)
    bearing = [key for key in changed if key[:6] != "input:" or split_key(key)[0][6:] in used]
    return tuple(dict.fromkeys(changed[key] for key in bearing))
