"""Learning a cohort's prior on the runner, from the scans that can be pooled.

In a first round every scan is fitted briefly, and leaves a contribution on disk. Those make the prior. The
fits that are kept are the second round, and are those of `--prior`. A round between them gains nothing.
"""

import shutil
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from meginv.errors import InputError, OutputError
from meginv.fitting.pooling import learn_group
from meginv.fitting.scans_to_fit import contribution_of
from meginv.model.interface import Arrays
from meginv.pages.group import write_group_page
from meginv.storage import hdf5
from meginv.storage.atomic import writing
from meginv.storage.checks import checked_labels
from meginv.storage.locks import WORK_FOLDER, sole_writer
from meginv.storage.origins import software_versions
from meginv.storage.prior import PRIOR_FILE, GroupPrior, read_contribution, read_prior, write_prior
from meginv.words import some
from meginv.workflows.cohort.execute import Checkpoints, one_blas_thread
from meginv.workflows.cohort.stamp import STAMP_KEY, Stamp, make_stamp
from meginv.workflows.cohort.task import Outcome, RunOptions, Task
from meginv.workflows.fit import FitTask

_FEWEST_PEOPLE = 2

Run = Callable[[Sequence[Task], RunOptions], list[Outcome]]


def pool_tasks(
    tasks: Sequence[FitTask], output: Path, options: RunOptions, run: Run, failures: list[Outcome]
) -> tuple[list[FitTask], list[str]]:
    """Write the group's prior and its page, and return the tasks that fit against it, and any warning.

    Scans that are left out are added to `failures`, also if too few remain and InputError is raised.
    """
    path, folder = output / PRIOR_FILE, output / WORK_FOLDER / "pool"
    pool = _Pool(tasks, failures, folder, lambda tasks: run(tasks, replace(options, overwrite=True)))
    with sole_writer(path) as require_held, one_blas_thread():
        if (prior := pool.stored_prior(path)) is None:
            if not options.overwrite:
                _require_absent([path, *(task.path for task in pool.members)])
            prior = pool.learn_prior()
            require_held()
            write_prior(prior, path)
        with hdf5.opening(pool.members[0].inputs[0], "scan") as file:
            labels = checked_labels(file.get("vertex_labels"), len(prior.regions))
        write_group_page(prior, path.with_name("report.html"), labels)
        shutil.rmtree(folder, ignore_errors=True)
        warnings = _retire_fits(output, prior, {task.path for task in pool.members})
    return [task.against(prior, path) for task in pool.members], warnings


class _ContributionTask(FitTask):
    kind = "contribution"

    def make(self, monitor: Checkpoints, threads: int) -> Any:
        return contribution_of(self.read_scans(), self.settings, monitor, threads)

    def describe(self, result: Any) -> dict[str, Any]:
        return dict(result.provenance)

    def warnings(self, result: Any) -> list[str]:
        return []


class _Pool:
    """The scans of the commonest atlas and sampling rate, and one of any that are the same."""

    def __init__(
        self,
        tasks: Sequence[FitTask],
        failures: list[Outcome],
        folder: Path,
        run: Callable[[Sequence[Task]], list[Outcome]],
    ) -> None:
        self.members = sorted(tasks, key=lambda task: task.path)
        self._failures, self._folder, self._run = failures, folder, run
        self._stamps = {task: make_stamp(task) for task in tasks}
        self._leave_out_other_layouts()
        self._require_enough()

    def stored_prior(self, path: Path) -> GroupPrior | None:
        """Give the prior at `path`, if learning it again would give the same."""
        try:
            prior = read_prior(path)
        except InputError:
            return None
        made_from = prior.provenance.get(STAMP_KEY)
        hashes = made_from.get("inputs", []) if isinstance(made_from, dict) else []
        originals = {self._stamps[task]["inputs"][0]: task for task in reversed(self.members)}
        used = [originals[own] for own in hashes if own in originals]
        if not used or self._joint_stamp(used) != made_from:
            return None
        others = [task for task in self.members if task not in used]  # copies, left out before, or new
        return None if self._contribute(others, prior.provenance["data"]) else prior

    def learn_prior(self) -> GroupPrior:
        records = self._contribute(list(self.members), [])
        self._require_enough()
        people = Counter(task.header.subject for task in records)

        def weighted() -> Iterator[tuple[float, Arrays]]:
            for subject, n_scans in people.items():
                for task in (task for task in records if task.header.subject == subject):
                    yield 1 / n_scans, read_contribution(self._folder / task.path.name).arrays

        first, data = self.members[0], sorted(data for record in records.values() for data in record["data"])
        seconds, simulated, template = (
            sum(record[key] for record in records.values()) for key in ("seconds", "simulated", "template")
        )
        prior = learn_group(weighted, first.header.regions, first.header.sfreq)
        prior.settings = first.record
        prior.quality |= {"n_scans": len(data), "seconds_of_data": seconds}
        prior.provenance = {
            "versions": software_versions(),
            "subjects": sorted(people),
            "data": data,
            "simulated": simulated,
            "template": template,
            STAMP_KEY: self._joint_stamp(list(records)),
        }
        return prior

    def _contribute(self, tasks: list[FitTask], known: list[str]) -> dict[FitTask, dict[str, Any]]:
        """Give the provenance of each contribution, in an order that depends only on the data.

        Scans are left out if they fail, or hold the data of another or of a fingerprint in `known`.
        """
        brief = [
            replace(_ContributionTask(**vars(task)), path=self._folder / task.path.name) for task in tasks
        ]
        records, seen = {}, dict.fromkeys(known, "a scan of the group")
        for task, outcome in zip(tasks, self._run(brief), strict=True):
            if not outcome.ok:
                self._leave_out(task, outcome.reason)
            elif same := next((seen[data] for data in outcome.details["data"] if data in seen), None):
                reason = f"it cannot be pooled, since it holds the same data as {same}. Give each scan once."
                self._leave_out(task, reason)
            else:
                seen |= dict.fromkeys(outcome.details["data"], task.label)
                records[task] = outcome.details
        return dict(sorted(records.items(), key=lambda item: item[1]["data"]))

    def _joint_stamp(self, tasks: list[FitTask]) -> Stamp:
        inputs = sorted(part for task in tasks for part in self._stamps[task]["inputs"])
        return self._stamps[tasks[0]] | {"inputs": inputs}

    def _leave_out_other_layouts(self) -> None:
        layouts = {task: (task.header.regions, f"{task.header.sfreq:.5g}") for task in self.members}
        examples = {layout: task for task, layout in layouts.items()}
        ranked = Counter(layouts.values()).most_common()
        if len(ranked) < 2:
            return
        (usual, n_usual), (second, n_second) = ranked[:2]
        if n_usual == n_second:
            raise InputError(f"{examples[second].label}: {_obstacle(examples[second], examples[usual])}")
        for task, layout in layouts.items():
            if layout != usual:
                self._leave_out(task, _obstacle(task, examples[usual]))

    def _leave_out(self, task: FitTask, reason: object) -> None:
        self.members.remove(task)
        self._failures.append(task.failure(reason))

    def _require_enough(self) -> None:
        if (n_people := len({task.header.subject for task in self.members})) < _FEWEST_PEOPLE:
            raise InputError(
                f"Pooling needs usable scans of {_FEWEST_PEOPLE} or more people, and these are of "
                f"{n_people}. People are told apart by each scan's `subject`. For one person, use --joint."
            )


def _obstacle(odd: FitTask, usual: FitTask) -> str:
    if odd.header.regions != usual.header.regions:
        return (
            f"it cannot be pooled with {usual.label}, since it has other regions, or another order of them. "
            "Use one atlas for all scans."
        )
    return (
        f"it cannot be pooled with {usual.label}, since its sampling rate is {odd.header.sfreq:g} Hz and not "
        f"{usual.header.sfreq:g} Hz, and weights are per sample. Preprocess all scans with one --sfreq."
    )


def _require_absent(results: list[Path]) -> None:
    for path in filter(Path.exists, results):
        raise OutputError(
            f"{path} exists, and was not made by pooling these scans with these settings and this version "
            "of meginv. Add --overwrite to replace the results, or choose another output folder. To add "
            "people to a stored group without changing it, fit them with --prior."
        )


def _retire_fits(output: Path, prior: GroupPrior, renewed: set[Path]) -> list[str]:
    """Move those that were made against an earlier prior, or commands given this folder would count them."""
    stale = []
    for path in sorted(set(output.absolute().glob("[!.]*.h5")) - renewed):
        with suppress(InputError), hdf5.opening(path, "fit") as file:
            if hdf5.read_field(file, "settings").get("prior") not in (None, prior.digest()):
                stale.append(path)
    if not stale:
        return []
    folder = next(path for k in count(1) if not (path := output / f"earlier-{k}").exists())
    with writing(folder):
        folder.mkdir(exist_ok=True)
        for path in stale:
            path.rename(folder / path.name)
    return [
        "These fits were made against an earlier prior, and their scans are not in this pool, so they were "
        f"moved to {folder}: {some([path.name for path in stale])}."
    ]
