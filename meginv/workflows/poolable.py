"""Which scans of a cohort can be pooled, and why the others cannot."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from meginv.errors import InputError
from meginv.storage import hdf5
from meginv.workflows.cohort.fits import FitTask
from meginv.workflows.cohort.stamp import Stamp, make_stamp
from meginv.workflows.cohort.task import Outcome

_FEWEST_PEOPLE = 2


@dataclass(eq=False)
class Candidate:
    task: FitTask
    subject: str
    regions: tuple[str, ...]
    sfreq: float
    stamp: Stamp

    @property
    def label(self) -> str:
        return self.task.targets[0].label

    @property
    def kind(self) -> tuple[tuple[str, ...], str]:
        return self.regions, f"{self.sfreq:.5g}"


@dataclass
class Cohort:
    members: list[Candidate]
    failures: list[Outcome]

    def leave_out(self, member: Candidate, reason: str) -> None:
        self.members.remove(member)
        self.failures.append(Outcome.failure(member.label, reason, member.task.targets[0].path))

    def leave_out_copy(self, member: Candidate, original: str) -> None:
        self.leave_out(
            member, f"it cannot be pooled, since it holds the same data as {original}. Give each scan once."
        )

    def require_enough(self) -> None:
        if (n_people := len({member.subject for member in self.members})) < _FEWEST_PEOPLE:
            raise InputError(
                f"Pooling needs usable scans of {_FEWEST_PEOPLE} or more people, and these are of "
                f"{n_people}. People are told apart by each scan's `subject`. For one person, use --joint."
            )


def survey(tasks: Sequence[FitTask], failures: list[Outcome]) -> Cohort:
    """Keeps the commonest atlas and sampling rate, and one of any identical files."""
    cohort = Cohort([], failures)
    for task in sorted(tasks, key=lambda task: task.targets[0].path):
        target = task.targets[0]
        try:
            with hdf5.opening(target.inputs[0], "scan") as file:
                subject, sfreq = hdf5.text(file.attrs["subject"]), hdf5.number(file.attrs["sfreq"])
                regions = hdf5.read_names(file["regions"])
            cohort.members.append(Candidate(task, subject, regions, sfreq, make_stamp(target)))
        except InputError as error:
            failures.append(Outcome.failure(target.label, error, target.path))

    originals: dict[str, Candidate] = {}
    for member in list(cohort.members):
        if (original := originals.setdefault(member.stamp["inputs"][0], member)) is not member:
            cohort.leave_out_copy(member, original.label)

    examples, counts = {one.kind: one for one in cohort.members}, Counter(one.kind for one in cohort.members)
    ranked = [(examples[kind], count) for kind, count in counts.most_common()]
    if len(ranked) > 1 and ranked[0][1] == ranked[1][1]:
        raise InputError(f"{ranked[1][0].label}: {_obstacle(ranked[1][0], ranked[0][0])}")
    for member in [one for one in cohort.members if one.kind != ranked[0][0].kind]:
        cohort.leave_out(member, _obstacle(member, ranked[0][0]))
    return cohort


def _obstacle(odd: Candidate, usual: Candidate) -> str:
    if odd.regions != usual.regions:
        return (
            f"it cannot be pooled with {usual.label}, since it has other regions, or another order of them. "
            "Use one atlas for all scans."
        )
    return (
        f"it cannot be pooled with {usual.label}, since its sampling rate is {odd.sfreq:g} Hz and not "
        f"{usual.sfreq:g} Hz, and weights are per sample. Preprocess all scans with one --sfreq."
    )
