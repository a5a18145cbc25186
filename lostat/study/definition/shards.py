"""Dividing a study among the tasks of an array job, from the study and their number alone."""

import re
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from lostat.core.errors import UsageError
from lostat.cube.format.manifest import Manifest


@dataclass(frozen=True)
class Shard:
    """One of `count` shares of a study. `index` counts from 1."""

    index: int
    count: int

    def __str__(self) -> str:
        return f"{self.index}/{self.count}"

    @classmethod
    def read(cls, given: Any) -> "Shard":
        """Return the shard that "2/8" or (2, 8) stands for."""
        numbers = given
        if isinstance(given, str) and (match := re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", given)):
            numbers = [int(number) for number in match.groups()]
        is_pair = isinstance(numbers, tuple | list) and len(numbers) == 2
        if not is_pair or not all(isinstance(number, Integral) for number in numbers):
            raise UsageError(f"a shard is written I/N, such as 2/8; got {given!r}")
        if not 1 <= numbers[0] <= numbers[1]:
            raise UsageError(f"in the shard I/N, I counts from 1 to N; got {given!r}")
        return cls(int(numbers[0]), int(numbers[1]))

    def range_in(self, cell: int, replications: int, batch: int) -> tuple[int, int]:
        """Return the start and stop of this shard's replications in the cell of that number.

        Every shard has a part of every cell, so their work is equal whatever the cells cost. The
        parts rotate from cell to cell, which evens out those that are one batch longer.
        """
        part, batches = (self.index - 1 + cell) % self.count, -(-replications // batch)
        start, stop = (batch * (k * batches // self.count) for k in (part, part + 1))
        return min(start, replications), min(stop, replications)

    def has_whole(self, cell: int) -> bool:
        """Tell whether a cell belongs to this shard, when each cell goes whole to one shard.

        Cells are dealt in turn, and each round starts one shard further on. Otherwise one shard
        could get every large n.
        """
        return (cell + cell // self.count) % self.count == self.index - 1

    def check(self, stored: Manifest, place: str) -> None:
        """Refuse a cube that is not this shard's."""
        # A run that was killed as it began has not yet recorded its shard beside its log.
        is_starting = stored.shard is None and all(x.get("shard") == str(self) for x in stored.runs)
        if not is_starting and describe(stored) != f"shard {self}":
            raise UsageError(
                f"{place} holds {describe(stored) or 'a whole study'}, and not shard {self}; give "
                "each shard an --out of its own"
            )

    def record(
        self, manifest: Manifest, whole: np.ndarray | None, left_out: np.ndarray
    ) -> dict[str, Any]:
        """Return the manifest's field `shard`, from which a merge tells what is still missing.

        `whole` marks this shard's cells, if cells are not split among shards. `left_out` marks, by
        cell and method, what the study leaves out.
        """
        axes = [*manifest.labels.values(), manifest.methods]

        def labels(marked: np.ndarray) -> list[list[str]]:
            return [[axes[k][i] for k, i in enumerate(place)] for place in np.argwhere(marked)]

        return {
            "indices": [self.index],
            "count": self.count,
            "cells": None if whole is None else labels(whole),
            "left_out": labels(left_out),
        }


def describe(manifest: Manifest) -> str | None:
    """Say which shards a cube holds, if it is not a whole study."""
    if manifest.shard is None:
        return None
    indices, count = manifest.shard["indices"], manifest.shard["count"]
    return (
        f"shard {indices[0]}/{count}"
        if len(indices) == 1
        else f"shards {listed(indices)} of {count}"
    )


def listed(indices: list[int]) -> str:
    """Write numbers as `sbatch --array` takes them, such as 1-3,7."""
    runs = np.split(np.sort(indices), np.flatnonzero(np.diff(np.sort(indices)) != 1) + 1)
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
