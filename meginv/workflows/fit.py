"""Scan files to fit files, as tasks for the cohort runner."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from meginv.errors import InputError
from meginv.fitting.cautions import excess_loss
from meginv.fitting.scans_to_fit import fit_scans
from meginv.fitting.settings import FitSettings
from meginv.storage import hdf5
from meginv.storage.checks import check_region_count
from meginv.storage.file_names import distinct_names, safe_names
from meginv.storage.fit import FitRecord, read_record
from meginv.storage.prior import GroupPrior, prior_file, read_prior
from meginv.storage.region_matrix import KINDS, read_matrix
from meginv.storage.scan import Scan, read_scan
from meginv.words import counted
from meginv.workflows.cohort.execute import Checkpoints
from meginv.workflows.cohort.task import Outcome, Task

_BASE_BYTES, _BYTES_PER_FILE_BYTE = 8e8, 8


@dataclass(frozen=True)
class ScanHeader:
    """What it takes to plan a scan's fit."""

    subject: str
    regions: tuple[str, ...]
    sfreq: float


@dataclass(kw_only=True, eq=False)
class FitTask(Task):
    """Fits one scan, or several of one person jointly."""

    kind = "fit"

    header: ScanHeader  # of the first scan
    settings: FitSettings
    prior_path: Path | None = None  # read by the worker, so that a cohort's tasks stay small

    def against(self, prior: GroupPrior, path: Path) -> "FitTask":
        """Give the same task with the group's prior that is stored at `path`."""
        return replace(self, record=replace(self.settings, prior=prior).record(), prior_path=path.absolute())

    def read_scans(self) -> list[Scan]:
        scans = [read_scan(path) for path in self.inputs]
        if len(scans) > 1:  # the first scan's H and units are the fit's, whatever the order of the inputs
            scans.sort(key=lambda scan: (scan.scan, scan.fingerprint()))
        return scans

    def make(self, monitor: Checkpoints, threads: int) -> FitRecord:
        scans, settings = self.read_scans(), self.settings
        if self.prior_path is not None:
            prior = read_prior(self.prior_path)
            if prior.digest() != self.record["prior"]:
                raise InputError(f"{self.prior_path} changed while it was in use. Run the command again.")
            settings = replace(settings, prior=prior)
        return fit_scans(scans, settings, monitor, threads)

    def describe(self, result: FitRecord) -> dict[str, Any]:
        columns = {
            "model": result.quality.get("model"),
            "converged": result.converged,
            "loss_above_var": excess_loss(result.quality),
            "heldout_r2": result.quality.get("heldout_r2"),
            "persistence_r2": result.quality.get("persistence_r2"),
        }
        if "connectome_weight" in result.quality:
            columns["connectome_helped"] = result.quality["connectome_weight"] > 0
        return columns

    def warnings(self, result: FitRecord) -> list[str]:
        return list(result.quality.get("warnings", ()))


def plan_fits(
    inputs: Iterable[Path],
    output: Path,
    *,
    joint: bool,
    pool: bool,
    start: Path | None,
    prior: Path | None,
    **choices: Any,
) -> tuple[list[FitTask], list[Outcome], list[str]]:
    """Give a task for each scan, or with `joint` for each subject, and a failure for each unusable input.

    `choices` are fields of `FitSettings`, with paths for its matrices. Each task gets those in the order of
    its own regions, and the third list says what that changed.
    """
    matrices = [read_matrix(path, kind) for kind in KINDS if (path := choices.pop(kind))]
    common = FitSettings(start=read_record(start) if start else None, **choices)
    if common.conditions and not joint:
        raise InputError(
            "--condition takes whole scans as conditions, so add --joint. To label marks, give it to "
            "`meginv preprocess`."
        )
    if pool and prior:
        raise InputError("--pool learns a group's prior, and --prior uses a stored one. Leave out one.")
    if pool or prior:
        common.require_poolable()

    paths, failures = hdf5.find_files(inputs), []
    headers: dict[Path, ScanHeader] = {}
    arranged: dict[tuple[str, ...], dict[str, Any]] = {}  # the matrices, for each order of regions
    for path in paths:
        try:
            with hdf5.opening(path, "scan") as file:
                header = ScanHeader(**hdf5.read_fields(file, ScanHeader))
            check_region_count(len(regions := header.regions))
            if regions not in arranged:
                arranged[regions] = {matrix.kind: matrix.for_regions(regions) for matrix in matrices}
            headers[path] = header
        except InputError as error:
            failures.append(Outcome(str(path), "failed", str(error)))
    settings = {regions: replace(common, **own) for regions, own in arranged.items()}

    tasks = []
    for name, label, scans in _by_subject(headers) if joint else _by_file(paths, headers):
        path, header = output / f"{name}.h5", headers[scans[0]]
        if start is not None and path.resolve() == start.resolve():
            reason = f"the result would replace {start}, its start. Choose another output folder."
            failures.append(Outcome(label, "failed", reason))
            continue
        own, size = settings[header.regions], sum(scan.stat().st_size for scan in scans)
        task = FitTask(
            path=path,
            label=label,
            inputs=tuple(scans),
            record=own.record(),
            memory=_BASE_BYTES + _BYTES_PER_FILE_BYTE * size,
            header=header,
            settings=own,
        )
        tasks.append(task)
    if prior is not None:
        group = read_prior(prior)
        tasks = [task.against(group, prior_file(prior)) for task in tasks]
    notes = {matrix.note(regions) for matrix in matrices for regions in arranged}
    return tasks, failures, sorted(notes - {""})


def _by_file(paths: list[Path], usable: dict[Path, ScanHeader]) -> list[tuple[str, str, list[Path]]]:
    """Unusable inputs take part in naming, so that mending one renames no other's result."""
    named = zip(paths, distinct_names(paths), strict=True)
    return [(name, str(path), [path]) for path, name in named if path in usable]


def _by_subject(headers: dict[Path, ScanHeader]) -> list[tuple[str, str, list[Path]]]:
    """Give the name, label and scans of each subject's fit."""
    scans = defaultdict(list)
    for path, header in headers.items():
        scans[header.subject].append(path)
    return [
        (f"{name}_joint", f"subject {subject} ({counted(len(paths), 'scan')})", paths)
        for name, (subject, paths) in zip(safe_names(list(scans)), scans.items(), strict=True)
    ]
