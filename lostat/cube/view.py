"""What stands behind a `Cube`: a folder, and the levels chosen in it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from lostat.core.errors import DamagedCubeError, UsageError
from lostat.cube.format.folder import Folder
from lostat.cube.format.manifest import read_manifest
from lostat.cube.measures.sample import Source
from lostat.cube.selection import Selection
from lostat.cube.store.arrays import Arrays
from lostat.cube.store.locks import sign_of_life

Answer = TypeVar("Answer")
_MOST_DOUBTS = 5


@dataclass(frozen=True)
class View:
    """A cube's folder, and the levels that are chosen in it.

    Each call reads the manifest again, so that it shows the cube as it is then.
    """

    folder: Folder
    wanted: Mapping[str, list[str]] = field(default_factory=dict)
    without_warnings: bool = False

    def arrays(self) -> Arrays:
        """Return the cube's arrays as they are now."""
        manifest, growing = read_manifest(self.folder)
        if manifest is None:
            state = "holds no result yet" if growing else "does not exist, or is empty"
            raise UsageError(f"the cube {self.folder.location} {state}")
        return Arrays(self.folder, manifest)

    def open(self) -> tuple[Arrays, Selection]:
        """Return the arrays, and the chosen part of them."""
        arrays = self.arrays()
        return arrays, Selection(arrays.manifest, self.wanted)

    def source(self, levels: Sequence[float] | None = None) -> tuple[Source, Selection]:
        """Return a `Source` of the results at these significance levels, and the selection."""
        arrays, selection = self.open()
        return Source(arrays, levels, self.without_warnings), selection

    def ask(
        self,
        query: Callable[[Source, Selection], Answer],
        levels: Sequence[float] | None = None,
    ) -> Answer:
        """Run a query, and retry it if the cube looks damaged only because a run is changing it."""
        doubts = 0
        while True:
            source, selection = self.source(levels)
            try:
                return query(source, selection)
            except DamagedCubeError:
                # Results that a run takes back, to redo them, look damaged for a moment.
                doubts += self.arrays().manifest == source.arrays.manifest
                if doubts > (_MOST_DOUBTS if sign_of_life(self.folder) else 1):
                    raise

    def narrowed(self, levels: Mapping[str, Any]) -> "View":
        """Return the view of some of this one's levels."""
        selection = self.open()[1]
        selection.narrow(levels)
        return replace(self, wanted={dim: selection.labels(dim) for dim in selection.narrowed})
