"""Where the results of blocks go: the room that they need, and their places in the chunks."""

import itertools
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from lostat.core.errors import UsageError
from lostat.cube.format import contents
from lostat.cube.format.folder import Folder
from lostat.cube.format.layout import CONTENTS, MESSAGES, SECONDS, choose_trial_chunks, trials_group
from lostat.cube.format.manifest import Manifest
from lostat.cube.format.names import PENDING
from lostat.cube.format.records import Chunk, Edit, Placed, Records, mixed_kinds
from lostat.cube.store.arrays import Arrays
from lostat.cube.store.chunks import Position, encode, overlaps

_MOST_VARIABLES = 256


def place(arrays: Arrays, blocks: Sequence[Records]) -> Placed:
    """Return what these blocks change, by array and chunk."""
    manifest, whole = arrays.manifest, {}
    found: dict[Chunk, list[Edit]] = defaultdict(list)
    known, rows = contents.flags(manifest), {name: i for i, name in enumerate(manifest.methods)}
    *steps, length = arrays.specs["status"].chunks
    last = {path: (0,) * (len(x.dims) - len(steps) - 1) for path, x in arrays.specs.items()}
    for block in blocks:
        if block.placed is not None:
            whole.update(block.placed.whole)
            for chunk, edits in block.placed.edits.items():
                found[chunk] += edits
        if not len(block.replications):
            continue
        values, ran = _stored_arrays(block, manifest, known), block.status != PENDING
        span = slice(int(block.replications[0]), int(block.replications[-1]) + 1)
        for index, inside, part in overlaps(span, length):
            for row, method in enumerate(block.methods):
                if not (count := np.count_nonzero(ran[row, part])):
                    continue
                which = None if count == part.stop - part.start else ran[row, part]
                place = (*block.cell, rows[method])
                lead, offsets = zip(*map(divmod, place, steps), strict=True)
                for path, array in values.items():
                    edit = Edit((*offsets, inside), array[row, part], which)
                    found[path, (*lead, index, *last[path])].append(edit)
                if manifest.truth_varies_by == ["replication"]:
                    edit = Edit((*offsets[:-1], inside), block.truth[part], which)
                    found["truth", (*lead[:-1], index, *last["estimate"])].append(edit)
        for path, position, edit in _trial_edits(arrays, block):
            found[path, position].append(edit)
        if block.sets_truth and not manifest.truth_varies_by:
            places = list(map(divmod, block.cell, manifest.truth_chunks))
            position = (*(index for index, _ in places), *last["estimate"])
            edit = Edit((*(offset for _, offset in places), ...), block.truth[0])
            found["truth", position].append(edit)
    return Placed(whole, found)


def edited(chunk: np.ndarray, edits: Iterable[Edit]) -> np.ndarray:
    """Apply edits to a chunk, in place."""
    for inside, values, which in edits:
        if which is None:
            chunk[inside] = values
        else:
            chunk[inside][which] = values[which]
    return chunk


def store(arrays: Arrays, folder: Folder, placed: Placed, chunk: Chunk) -> None:
    """Write one chunk, unless its edits leave it as it is."""
    path, position = chunk
    if (data := placed.whole.get(chunk)) is None:
        before = arrays[path].chunk(position)
        after = edited(before.copy(), placed.edits[chunk])
        if not after.dtype.hasobject and after.tobytes() == before.tobytes():
            return
        data = encode(after)
    folder.write(arrays.specs[path].key(position), data)


def _stored_arrays(
    block: Records, manifest: Manifest, known: dict[str, int]
) -> dict[str, np.ndarray]:
    """Return, by path, the arrays of a block that no worker has already put into chunks."""
    values = dict(block.values)
    if "method" in manifest.truth_varies_by and "truth" not in values:
        values["truth"] = np.broadcast_to(block.truth, (len(block.methods), *block.truth.shape))
    if block.placed is not None:
        return values
    values[SECONDS] = block.seconds
    if block.messages:
        values[MESSAGES] = texts = np.full(block.status.shape, "", dtype=object)
        for place, messages in block.messages.items():
            texts[place] = json.dumps(messages)
    words = contents.contents(known, block.status, {"truth": block.truth[None]} | values)
    return values | {CONTENTS: words, "status": block.status}


def _trial_edits(arrays: Arrays, block: Records) -> Iterator[tuple[str, Position, Edit]]:
    """Yield the path, the chunk and the edit for each of a block's arrays of trial points."""
    for (row, column), trials in block.trials.items():
        for name, values in trials.arrays.items():
            path = f"{trials_group(block.methods[row])}/{name}"
            length, *steps = arrays.specs[path].chunks[len(block.cell) :]
            index, offset = divmod(int(block.replications[column]), length)
            axes = [
                overlaps(slice(0, n), step) for n, step in zip(values.shape, steps, strict=True)
            ]
            for parts in itertools.product(*axes):
                position, inside, part = zip(*parts, strict=True)
                edit = Edit((*[0] * len(block.cell), offset, *inside), values[part])
                yield path, (*block.cell, index, *position), edit


def with_room_for(manifest: Manifest, blocks: Sequence[Records]) -> Manifest:
    """Return the manifest with the variables and trial points that these blocks bring."""
    is_text = dict.fromkeys(manifest.variables, False) | dict.fromkeys(
        manifest.text_variables, True
    )
    for block in blocks:
        for key, values in block.values.items():
            if is_text.setdefault(key, values.dtype.hasobject) != values.dtype.hasobject:
                raise mixed_kinds(key)
    varies = ["method", "replication"] if "truth" in is_text else manifest.truth_varies_by
    is_text.pop("truth", None)
    if len(is_text) > _MOST_VARIABLES:
        raise UsageError(
            f"the methods return more than {_MOST_VARIABLES} different keys, such as "
            f"{list(is_text)[-1]!r}; use estimands for a vector of results"
        )
    trials = dict(manifest.trials)
    for block in blocks:
        for (row, _), found in block.trials.items():
            method = block.methods[row]
            points, parameters = found.arrays["trial_parameters"].shape
            was = trials.get(method) or {
                "chunks": choose_trial_chunks(points, parameters),
                "names": found.names and list(found.names),
            }
            trials[method] = was | {
                "points": max(points, was.get("points", 0)),
                "parameters": max(parameters, was.get("parameters", 0)),
                "variables": sorted({*found.arrays, *was.get("variables", ())}),
            }
    return replace(
        manifest,
        variables=[key for key, text in is_text.items() if not text],
        text_variables=[key for key, text in is_text.items() if text],
        truth_varies_by=varies,
        trials=trials,
    )
