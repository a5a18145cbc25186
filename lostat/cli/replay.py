"""Run one method on one replication again, in this process."""

import argparse
import pickle
import sys
import traceback
from contextlib import redirect_stdout
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

from lostat.cli.options import count
from lostat.cli.querying import add_cube_arguments, emit, open_selection
from lostat.core.errors import UsageError
from lostat.core.files import replacing

if TYPE_CHECKING:
    from lostat.cube.reader import Cube
    from lostat.study.definition.definition import Definition
    from lostat.study.replay import Replay


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_cube_arguments(parser)
    add = parser.add_argument
    add("--method", metavar="NAME", help="needed unless the study has only one")
    add("--replication", type=count, default=0, metavar="N", help="counted from 0")
    add("--study", metavar="STUDY", help="in place of the file or name that the cube recorded")
    add("--pdb", action="store_true", help="open the debugger where the method raises")
    add("--save-data", metavar="FILE", help="write the data, as .csv, .npy or .pkl")
    add("--format", choices=("table", "json"), default="table")


def execute(options: argparse.Namespace) -> int:
    from lostat.study.replay import Rerun

    if options.save_data and not options.save_data.endswith((".csv", ".npy", ".pkl")):
        raise UsageError(f"--save-data must end in .csv, .npy or .pkl; got {options.save_data}")
    cube = open_selection(options)
    cube = cube if options.method is None else cube.select(method=options.method)
    with redirect_stdout(sys.stderr):  # what a study prints is no result
        again = Rerun(cube, _study(cube, options.study), options.replication)
        for change in again.changes:
            _tell(f"the numbers may differ, after a change to {change}")
        if again.failure and again.failure[0] != "exception":
            _tell(f"this replication ended in a {again.failure[0]}, and may do so again")
        found = again.run(partial(_save, options.save_data) if options.save_data else None)
    for warning in found.warnings:
        _tell(warning)
    _print(found, options.format)
    if found.error is not None:
        traceback.print_exception(found.error)
    if found.identical is None:
        _tell("the cube holds no result for this replication, so there is nothing to compare")
    elif not found.identical:
        stored = f"the failure {again.failure[1]!r}" if again.failure else "other numbers"
        _tell(f"this DIFFERS from the cube, which holds {stored}")
    else:
        _tell("this is the stored failure" if found.error else "identical to the cube, bit for bit")
    if options.pdb and found.error is not None:
        import pdb

        pdb.post_mortem(found.error.__traceback__)
    return int(found.error is not None or found.identical is False)


def _tell(text: str) -> None:
    """Print a message to stderr, after flushing stdout."""
    from lostat.report.escaping import for_terminal

    sys.stdout.flush()
    print(f"lostat: {for_terminal(text)}", file=sys.stderr)


def _study(cube: "Cube", reference: str | None) -> "Definition":
    """Load the study that --study names, or else the one that the cube records."""
    from lostat.flows.catalog import load_definition

    if "imported" in cube.view.arrays().manifest.about:
        raise UsageError("the cube holds imported results, which cannot be replayed")
    if reference is not None:
        return load_definition(reference)
    sources = [run["source"] for run in cube.view.arrays().manifest.runs if run.get("source")]
    if not sources:
        raise UsageError("this cube was made from Python, and names no file: give --study FILE.py")
    _tell(f"loading {sources[-1]}, which the cube names")
    try:
        return load_definition(sources[-1])
    except UsageError as error:
        raise UsageError(f"{error}; --study FILE.py names another file") from None


def _print(found: "Replay", kind: str) -> None:
    """Print the replayed values beside the stored ones."""
    import json

    from lostat.report.formats import Entry, Grid, as_text, json_ready
    from lostat.study.definition.conditions import describe

    if kind == "json":
        fields = {name: getattr(found, name) for name in ("values", "stored", "identical")}
        fields |= {"error": found.error and describe(found.error), "changes": found.changes}
        emit(json.dumps(json_ready(fields | {"warnings": found.warnings})) + "\n")
    elif keys := found.values | found.stored:
        sides = (found.values, found.stored)
        rows: list[tuple[tuple[str, ...], list[Entry]]] = [
            ((key,), [Entry(str(side.get(key, ""))) for side in sides]) for key in keys
        ]
        emit(as_text(Grid([""], [("replayed",), ("stored",)], rows)))


def _save(path: str, data: Any) -> None:
    """Write a replication's data as CSV, NumPy or pickle, by the file's ending."""
    import cloudpickle
    import numpy as np
    import pandas as pd

    try:
        with replacing(path) as file:
            if path.endswith(".pkl"):
                cloudpickle.dump(data, file)
            elif path.endswith(".npy"):
                np.save(file, data, allow_pickle=False)
            else:
                if isinstance(data, pd.Series) and isinstance(data.name, Integral):
                    data = data.to_frame().T  # a row of a vectorized study's DataFrame
                parts = data if isinstance(data, tuple) else (data,)
                frames = [pd.DataFrame(np.atleast_1d(x) if np.isscalar(x) else x) for x in parts]
                frame = pd.concat(frames, axis=1)
                frame.columns = [x if isinstance(x, str) else f"x{i}" for i, x in enumerate(frame)]
                frame.to_csv(file, index=False)
    except UsageError:
        raise
    except (ValueError, TypeError, pickle.PicklingError) as error:
        other = "" if path.endswith(".pkl") else "; try .pkl"
        raise UsageError(f"these data do not fit in {path} ({error}){other}") from None
