"""Preprocessing from Python."""

from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from meginv.errors import InputError
from meginv.preprocessing.runs import Preprocessor, with_empty_room
from meginv.preprocessing.settings import Settings
from meginv.reading.discovery import find_runs
from meginv.reading.recording import listing
from meginv.storage.scan import Scan


def preprocess_recording(
    path: str | Path, *, subject: str | None = None, scan: str | None = None, **options: Any
) -> Scan:
    """Turn one recording, or one run of an HCP subject, into a scan. Nothing is written.

    `options` are those of `meginv preprocess`, with underscores: `anatomy="template"`, `band=(1, 100)`,
    `max_condition=100` and so on. Warnings are in the scan's `provenance["warnings"]`.
    """
    settings = Settings.from_options(options)
    found = find_runs(
        [Path(path)],
        source=settings.source,
        hcp_anatomy=settings.uses_hcp_anatomy,
        subjects=[] if subject is None else [str(subject)],
        scans=[] if scan is None else [str(scan)],
    )
    if found.failures:
        raise InputError(found.failures[0][1])
    if len(found.runs) != 1:
        raise InputError(
            f"{path} holds {len(found.runs)} runs ({listing([run.label for run in found.runs], 4)}). "
            "Choose one with `subject` and `scan`, or give its file."
        )
    run = with_empty_room(found.runs[0], settings)
    with threadpool_limits(1):  # as in the command, so that both give the same numbers
        return Preprocessor(settings, run.subject)(run)[0]
