"""The tally of a cube's failures and warnings."""

import json
from typing import Any

import numpy as np
import pandas as pd

from lostat.cube.format.layout import MESSAGES
from lostat.cube.format.names import FAILED, OK
from lostat.cube.selection import Selection
from lostat.cube.statuses import with_messages
from lostat.cube.store.arrays import Arrays, Region
from lostat.cube.store.windows import map_regions, window_length

# Messages that quote their data are all different. Past this many, they are counted together.
_MOST_DISTINCT = 1000


def tally_messages(arrays: Arrays, selection: Selection) -> pd.DataFrame:
    """Count each message by method and kind, and note where it first came."""
    manifest, cells = arrays.manifest, with_messages(arrays, selection)
    methods = np.isin(manifest.methods, selection.labels("method"))

    def tally_window(window: Region) -> dict[tuple[int, str], list[int]]:
        """Tally a window's messages as {(method index, text): [count, first replication]}."""
        status, texts = arrays.read("status", window), arrays.read(MESSAGES, window)
        noted = (texts != "") & np.isin(status, (OK, FAILED)) & methods[window[-2], None]
        found: dict[tuple[int, str], list[int]] = {}
        for row, column in np.argwhere(noted).tolist():
            key = (window[-2].start + row, str(texts[row, column]))
            if key not in found and len(found) >= _MOST_DISTINCT * len(status):
                key = (key[0], json.dumps([[kind, "(others)"] for kind, _ in json.loads(key[1])]))
            found.setdefault(key, [0, window[-1].start + column])[0] += 1
        return found

    rows: dict[tuple[str, str, str], list[Any]] = {}
    distinct = dict.fromkeys(manifest.methods, 0)
    windows = (window for window in arrays.windows(window_length(arrays)) if cells[window[:-2]])
    for window, found in map_regions(tally_window, windows):
        for (index, text), (count, first) in found.items():
            method = manifest.methods[index]
            for kind, message in json.loads(text):
                if (method, kind, message) not in rows:
                    distinct[method] += 1
                    message = message if distinct[method] <= _MOST_DISTINCT else "(others)"
                place = [0, manifest.cell_labels(window[:-2]), first]
                rows.setdefault((method, kind, message), place)[0] += count
    columns = ["method", "kind", "message", "count", "cell", "replication"]
    table = pd.DataFrame([(*key, *row) for key, row in rows.items()], columns=columns)
    return table.sort_values("count", ascending=False, kind="stable", ignore_index=True)
