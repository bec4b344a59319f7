"""The fits of the two controls: which are needed, and making them."""

import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from meginv import __version__
from meginv.analysis.comparison.members import Member
from meginv.analysis.comparison.null_verdict import add_verdicts, draws_needed
from meginv.analysis.comparison.summary import correlated_values, entries_of
from meginv.analysis.results.values import weights_hash
from meginv.analysis.simulation.controls import common_brain, control_scans, fitted_mask, unrelated_brain
from meginv.fitting.scans_to_fit import fit_scans, settings_like
from meginv.storage.file_names import safe_names
from meginv.storage.fit import FitRecord, read_record, write_fit
from meginv.words import some
from meginv.workflows.cohort.execute import Checkpoints
from meginv.workflows.cohort.runner import run_tasks, run_with_progress
from meginv.workflows.cohort.task import RunOptions, Task


class NullTask(Task):
    """Repeats a member's fit on an unrelated network, or on the donor's."""

    kind = "fit"

    def __init__(
        self, member: Member, draw: int, folder: Path, files: dict[Member, Path], donor: Member | None = None
    ) -> None:
        ending = f"{draw}" if donor is None else f"common_{donor.weights_hash[:8]}"
        super().__init__(
            path=folder / f"{safe_names([member.path.stem])[0]}_{member.weights_hash[:8]}_{ending}.h5",
            label=str(member.path),
            inputs=tuple(files[one] for one in (member, donor) if one),
            record={"draw": draw},
            memory=max(
                Task.memory, 100 * member.measures["seconds"] * member.sfreq * member.measures["rank"]
            ),
        )

    def make(self, monitor: Checkpoints, threads: int) -> FitRecord:
        (fit, *donors), draw = map(read_record, self.inputs), self.record["draw"]
        if donors:
            name, brain = "common", common_brain(fit, donors[0], _generator(donors[0], 0))
        else:
            name, brain = f"draw{draw}", unrelated_brain(fit, _generator(fit, draw))
        scans = control_scans(fit, brain, name, _generator(fit, draw, 1))
        fixed = tuple(fit.settings.get("fixed", ()))
        settings = replace(settings_like(fit), mask=fitted_mask(fit), fixed=fixed)
        return fit_scans(scans, settings, monitor, threads)


def _generator(fit: FitRecord, *numbers: int) -> np.random.Generator:
    return np.random.default_rng([int(weights_hash(fit), 16), *numbers])


def add_null(
    summary: dict[str, Any], members: list[Member], folder: Path, options: RunOptions, progress: bool
) -> None:
    """Fit both controls for each scan that has a retest, and add the outcome to the summary."""
    chosen, warnings = _choose(members)
    n_scans = Counter(member.subject for member in chosen)
    likeness = {row["file"]: row["similarity_to_others"] or 0 for row in summary["fits"]}
    n_draws = draws_needed(n_scans.values())
    donor = max(chosen, key=lambda member: likeness[str(member.path)]) if len(n_scans) > 1 else None
    with _as_files(chosen, folder.parent) as files:
        unrelated = {one: [NullTask(one, k + 1, folder, files) for k in range(n_draws)] for one in chosen}
        common = {one: NullTask(one, 0, folder, files, donor) for one in chosen if donor}
        owners = {task: member for member, own in unrelated.items() for task in own}
        owners |= {task: member for member, task in common.items()}
        if progress and owners:
            print(_announcement(list(owners), len(chosen), folder), file=sys.stderr, flush=True)
            outcomes = run_with_progress("Lead-field controls", list(owners), options)
        else:
            outcomes = run_tasks(list(owners), options)
    failures = {
        member: f"{member.path}: its lead-field control failed: {outcome.reason}"
        for member, outcome in zip(owners.values(), outcomes, strict=True)
        if not outcome.ok
    }
    has_common = any(outcome.ok for outcome in outcomes[len(chosen) * n_draws :])
    complete = _retested([member for member in chosen if member not in failures])
    add_verdicts(
        entries_of(summary),
        {one: [correlated_values(read_record(task.path)) for task in unrelated[one]] for one in complete},
        {one: correlated_values(read_record(common[one].path)) for one in complete if donor},
    )
    summary["warnings"] += warnings
    summary["null"] = {
        "n_scans": len(complete),
        "n_subjects": len({member.subject for member in complete}),
        "draws_per_scan": n_draws,
        "common_from": str(donor.path) if donor and has_common else None,
        "failures": list(failures.values()),
    }


@contextmanager
def _as_files(members: list[Member], output: Path) -> Iterator[dict[Member, Path]]:
    """Yield each one's file. A fit that was given as an object lies in `output`, where a cluster sees it."""
    output.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".", dir=output) as folder:
        saved = {one: Path(folder) / one.path for one in members if isinstance(one.source, FitRecord)}
        for member, path in saved.items():
            write_fit(member.source, path)
        yield {member: member.path for member in members} | saved


def _choose(members: list[Member]) -> tuple[list[Member], list[str]]:
    """Give the members whose fits can be repeated and have a retest, and warnings about the others."""
    obstacles = {member: _obstacle(member) for member in _retested(members)}
    warnings = []
    for obstacle in dict.fromkeys(filter(None, obstacles.values())):
        names = [member.path.name for member, own in obstacles.items() if own == obstacle]
        warnings.append(f"The lead-field control leaves out fits that {obstacle}: {some(names)}.")
    chosen = _retested([member for member, obstacle in obstacles.items() if not obstacle])
    if others := sorted({str(member.version) for member in chosen if member.version} - {__version__}):
        warnings.append(
            f"The lead-field control uses meginv {__version__}, but the fits come from {some(others)}. "
            "Fit the scans again for a like-for-like comparison."
        )
    return chosen, warnings


def _retested(members: list[Member]) -> list[Member]:
    n_scans = Counter(member.subject for member in members)
    return [member for member in members if n_scans[member.subject] > 1]


def _obstacle(member: Member) -> str | None:
    if not member.settings.get("recipe") or not member.measures["seconds"]:
        return "do not record their settings and length, since it cannot repeat them"
    if member.settings.get("start"):
        return "were started from an earlier fit, since it cannot repeat that start"
    return None


def _announcement(tasks: list[NullTask], n_scans: int, folder: Path) -> str:
    if not (n_waiting := sum(not task.path.exists() for task in tasks)):
        return f"All {len(tasks)} fits of the lead-field controls are already in {folder}."
    return (
        f"The lead-field controls fit {n_waiting} simulated scans, which will take roughly "
        f"{n_waiting / n_scans:.2g} times as long as the {n_scans} real ones did. "
        f"Finished fits are kept in {folder}, so you can stop and resume."
    )
