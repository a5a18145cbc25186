"""Storing a whole cube with its summary, as an import, a merge and an edit do.

The cube names its command until the summary is stored. So the same command, given again after a
kill, knows that what it finds there is its own work.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from lostat.cube.format.manifest import Manifest
from lostat.cube.measures.boxes import BoxSummary
from lostat.cube.measures.summary import store_summary
from lostat.cube.store.arrays import Arrays
from lostat.cube.store.writer import CubeWriter


def command_name(verb: str, *arguments: Any) -> str:
    """Return a name that identifies a command with these arguments."""
    digest = hashlib.blake2b(json.dumps(arguments, default=str).encode(), digest_size=8)
    return f"{verb} {digest.hexdigest()}"


def store_whole(
    writer: CubeWriter,
    command: str,
    manifest: Manifest,
    sources: Mapping[str, Any],
    summarize: Callable[[Arrays], Iterable[BoxSummary]] = lambda _: (),
) -> None:
    """Replace the stored cube, then store its summary. `summarize` may give parts of that."""
    writer.replace(replace(manifest, unfinished=command), sources)
    finish(writer, summarize(writer.arrays))


def finish(writer: CubeWriter, known: Iterable[BoxSummary] = ()) -> None:
    """Store the summary, and mark the command as finished."""
    store_summary(writer, known)
    writer.update(unfinished=None)
