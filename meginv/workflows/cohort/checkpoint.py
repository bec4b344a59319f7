"""The state of a running fit, kept on disk so that it can go on after any interruption."""

import hashlib
import json
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from meginv.errors import OutputError
from meginv.estimation.monitor import Monitor, Progress
from meginv.model.interface import Arrays
from meginv.storage.atomic import remove_partial, replacing
from meginv.storage.locks import working_file
from meginv.workflows.cohort.stamp import Stamp

INTERVAL_SECONDS = 2.0
_LARGEST_COST = 0.02  # share of the time; a slow disk or a large state makes checkpoints rarer


class Checkpoints(Monitor):
    """Saves and restores the fit that has this stamp, and no other."""

    def __init__(
        self, result: Path, stamp: Stamp, report: Callable[[float], None], notify: Callable[[str], None]
    ) -> None:
        digest = hashlib.sha256(json.dumps(stamp, sort_keys=True).encode()).hexdigest()
        self.path = working_file(result, f"{digest[:16]}.checkpoint")
        self.resumed = False
        self._report, self._notify = report, notify
        self._due = time.monotonic() + INTERVAL_SECONDS
        self._failing = False

    def restore(self) -> Arrays | None:
        self.resumed = False
        if not self.path.exists():
            return None
        # Damage can surface as nearly any error of the zip or NumPy readers.
        with suppress(Exception), self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if archive.zip.testzip() is None:
                state = {name: archive[f"arr_{i}"] for i, name in enumerate(archive["names"].tolist())}
                self.resumed = True
        if self.resumed:
            self._notify("resuming from its checkpoint.")
            return state
        self._notify("its checkpoint is damaged, so the fit starts afresh. The result will be the same.")
        return None

    def update(self, progress: Progress, state: Callable[[], Arrays]) -> None:
        began = time.monotonic()
        if began >= self._due and (arrays := state()):
            self._save(arrays)
            ended = time.monotonic()
            self._due = ended + max(INTERVAL_SECONDS, (ended - began) / _LARGEST_COST)
        self._report(progress.share_done)

    def discard(self) -> None:
        remove_partial(self.path)
        with suppress(OSError):
            self.path.unlink()

    def _save(self, state: Arrays) -> None:
        try:
            with replacing(self.path) as temporary, temporary.open("wb") as file:
                np.savez(file, *state.values(), names=np.array(list(state)))
            self._failing = False
        except OutputError as error:
            # Space may be freed before the fit ends, so it goes on.
            if not self._failing:
                self._notify(f"going on without checkpoints. {error}")
            self._failing = True
