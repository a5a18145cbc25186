"""What a run shows in Prefect. A server that is slow or lost never holds the run up."""

import contextvars
import json
import threading
from contextlib import suppress
from typing import Any, Self

import httpx
import pandas as pd
from prefect.artifacts import (
    create_progress_artifact,
    create_table_artifact,
    update_progress_artifact,
)

from lostat.core.progress import Progress

_SECONDS_BETWEEN_UPDATES = 5
_MOST_ROWS = 1000


class ProgressArtifact:
    """Updates a Prefect progress artifact every few seconds, from a thread of its own."""

    def __init__(self, study: str) -> None:
        self._study = study
        self._latest: Progress | None = None
        self._ended = threading.Event()
        context = contextvars.copy_context()
        self._thread = threading.Thread(target=context.run, args=[self._keep], daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, kind: type | None, *exception: object) -> None:
        if kind is None:
            self._latest = self._latest or Progress(0, 0, 0.0, 0)
        self._ended.set()
        self._thread.join(10 if kind is None else 0)

    def __call__(self, progress: Progress) -> None:
        self._latest = progress

    def _keep(self) -> None:
        """Update the artifact until the run ends. This runs on a thread of its own."""
        artifact: Any = None
        sent, last = None, False
        while True:
            with suppress(Exception):
                artifact = artifact or create_progress_artifact(0.0, description=self._study)
                if (progress := self._latest) is not None and progress is not sent:
                    text = f"{self._study}: {progress}"
                    update_progress_artifact(artifact, 100 * progress.fraction, text)
                    sent = progress
            if last:
                return
            last = self._ended.wait(_SECONDS_BETWEEN_UPDATES)


def publish_table(table: pd.DataFrame, study: str) -> None:
    """Attach the summary to the flow run."""
    cut = f", first {_MOST_ROWS:,} of {len(table):,} rows" if len(table) > _MOST_ROWS else ""
    rows = json.loads(table.head(_MOST_ROWS).to_json(orient="records", double_precision=15))
    with suppress(httpx.HTTPError):
        create_table_artifact(rows, description=f"{study}: summary{cut}")
