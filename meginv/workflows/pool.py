"""Learning a cohort's prior, in rounds on the runner.

In each round every scan is fitted briefly, against the prior of the round before, and leaves a contribution
on disk. Those make the next prior. The fits that are kept come afterwards, and are those of `--prior`.
"""

import shutil
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from meginv.errors import InputError, OutputError
from meginv.fitting.pooling.group import learn_group
from meginv.fitting.scans_to_fit import contribution_of
from meginv.model.interface import Arrays
from meginv.pages.group import write_group_page
from meginv.provenance import software_versions
from meginv.storage.contribution import Contribution, read_contribution
from meginv.storage.locks import WORK_FOLDER, sole_writer
from meginv.storage.prior import GroupPrior, read_prior, write_prior
from meginv.workflows.cohort import stamp as stamps
from meginv.workflows.cohort.execute import one_blas_thread
from meginv.workflows.cohort.fits import FitTask
from meginv.workflows.cohort.task import Context, Outcome, RunOptions, Target, Task
from meginv.workflows.poolable import Candidate, Cohort, survey

Run = Callable[[str, Sequence[Task], RunOptions], list[Outcome]]  # takes a title for its progress

PRIOR_FILE = Path("group/prior.h5")
_ROUNDS = 2


@dataclass(eq=False)
class _ContributionTask(FitTask):
    kind = "contribution"

    def make(self, target: Target, context: Context) -> Contribution:  # type: ignore[override]
        scans, settings = self.inputs_of(target)
        return contribution_of(scans, settings, context.monitor, context.threads)

    def describe(self, result: Any) -> dict[str, Any]:
        return dict(result.provenance)

    def warnings(self, result: Any) -> list[str]:
        return []


def pool_tasks(
    tasks: Sequence[FitTask], output: Path, options: RunOptions, run: Run, failures: list[Outcome]
) -> tuple[list[FitTask], GroupPrior]:
    """Write the group's prior and its page, and return the tasks that fit against it, with it.

    Scans that are left out are added to `failures`, also if too few remain and InputError is raised.
    """
    path, cohort = output / PRIOR_FILE, survey(tasks, failures)
    cohort.require_enough()
    pooling = _Pooling(cohort, output / WORK_FOLDER / "pool", replace(options, overwrite=True), run)
    with sole_writer(path), one_blas_thread():
        prior = pooling.finished(path)
        if prior is None:
            _require_room(path, cohort, options.overwrite)
            prior = pooling.learn()
            write_prior(prior, path)
        write_group_page(prior, path.with_name("report.html"))
        shutil.rmtree(pooling.folder, ignore_errors=True)
    return [member.task.against(prior, path) for member in cohort.members], prior


def _require_room(path: Path, cohort: Cohort, overwrite: bool) -> None:
    results = [path, *(member.task.targets[0].path for member in cohort.members)]
    if not overwrite and (found := next((result for result in results if result.exists()), None)):
        raise OutputError(
            f"{found} exists, and was not made by pooling these scans with these settings and this version "
            "of meginv. Add --overwrite to replace the results, or choose another output folder. To add "
            "people to a stored group without changing it, fit them with --prior."
        )


@dataclass
class _Pooling:
    cohort: Cohort
    folder: Path
    options: RunOptions
    run: Run

    def finished(self, path: Path) -> GroupPrior | None:
        """The prior at `path`, if learning it again would give the same."""
        try:
            prior = read_prior(path)
        except InputError:
            return None
        made_from = prior.provenance.get(stamps.KEY)
        hashes = made_from.get("inputs", []) if isinstance(made_from, dict) else []
        used = [member for member in self.cohort.members if member.stamp["inputs"][0] in hashes]
        if not used or _stamp(used) != made_from:
            return None
        # The others were left out before, or are new.
        others = [member for member in self.cohort.members if member not in used]
        return None if self._contribute(others, 1, None, prior.provenance["data"]) else prior

    def learn(self) -> GroupPrior:
        prior = None
        for number in range(1, _ROUNDS + 1):
            done = self._contribute(list(self.cohort.members), number, prior, [])
            self.cohort.require_enough()
            prior = _learn(done, self.cohort)
            write_prior(prior, self._prior_file(number))
        assert prior is not None
        return prior

    def _prior_file(self, number: int) -> Path:
        return self.folder / f"prior{number}.h5"

    def _contribute(
        self, members: list[Candidate], number: int, prior: GroupPrior | None, known: list[str]
    ) -> dict[Candidate, Outcome]:
        """Those that succeed, and hold other data than `known` and each other, in an order of their data."""
        tasks = []
        for member in members:
            task = member.task if prior is None else member.task.against(prior, self._prior_file(number - 1))
            target = replace(task.targets[0], path=self.folder / str(number) / task.targets[0].path.name)
            tasks.append(_ContributionTask((target,), task.settings, task.memory, task.prior_file))
        outcomes = self.run(f"Pooling, round {number} of {_ROUNDS}", tasks, self.options)
        done, seen = {}, dict.fromkeys(known, "a scan of the group")
        for member, outcome in zip(members, outcomes, strict=True):
            if not outcome.ok:
                self.cohort.leave_out(member, outcome.reason)
            elif same := next((seen[data] for data in outcome.details["data"] if data in seen), None):
                self.cohort.leave_out_copy(member, same)
            else:
                seen |= dict.fromkeys(outcome.details["data"], outcome.label)
                done[member] = outcome
        return dict(sorted(done.items(), key=lambda item: item[1].details["data"]))


def _stamp(members: list[Candidate]) -> stamps.Stamp:
    return members[0].stamp | {"inputs": sorted(part for one in members for part in one.stamp["inputs"])}


def _learn(done: dict[Candidate, Outcome], cohort: Cohort) -> GroupPrior:
    n_scans, first = Counter(member.subject for member in done), cohort.members[0]

    def members() -> Iterator[tuple[float, Arrays]]:
        for member, outcome in done.items():
            assert outcome.path is not None
            yield 1 / n_scans[member.subject], read_contribution(outcome.path).arrays

    prior, records = learn_group(members, first.regions, first.sfreq), [o.details for o in done.values()]
    prior.settings = first.task.settings.record()
    prior.quality |= {
        "n_scans": sum(len(record["data"]) for record in records),
        "seconds_of_data": sum(record["seconds"] for record in records),
    }
    prior.provenance = {
        "versions": software_versions(),
        "subjects": sorted(n_scans),
        "data": sorted(data for record in records for data in record["data"]),
        **{key: sum(record[key] for record in records) for key in ("simulated", "template")},
        stamps.KEY: _stamp(list(done)),
    }
    return prior
