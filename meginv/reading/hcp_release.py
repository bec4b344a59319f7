"""Which files of the HCP release are present, however its packages were unpacked."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from meginv.errors import InputError
from meginv.reading.run import Run, StoredFile

REST, TASKS = "Restin", ("Motort", "Wrkmem", "StoryM")
_KIND = rf"(?P<number>\d+)-(?P<task>{REST}|{'|'.join(TASKS)})"
_RUN = rf"/(?P<subject>[^/.][^/]*)_MEG_{_KIND}_"
_ANATOMY = r"/(?P<subject>[^/.][^/]*)_MEG_anatomy_"
_RAW = rf"/(?P<subject>[^/]+)/unprocessed/MEG/{_KIND}/4D/"
_ROOM = r"/(?P<subject>[^/]+)/unprocessed/MEG/\d+-Rnoise/4D/"
_TRIAL_FILES = "TFLA", "TIM", "BU", "BUN", "TRESP", "TEV", "trialinfo"
# Role: where the file lies, its name, and the package that ConnectomeDB ships it in.
_FILES = {
    "rmegpreproc": (_RUN, "rmegpreproc.mat", "{}_preproc"),
    **{group: (_RUN, f"tmegpreproc_{group}.mat", "{}_preproc") for group in _TRIAL_FILES},
    "bad_channels": (_RUN, "baddata_badchannels.txt", "{}_preproc"),
    "bad_segments": (_RUN, "baddata_badsegments.txt", "{}_preproc"),
    "components": (_RUN, "icaclass_vs.mat", "{}_preproc"),
    "classes": (_RUN, "icaclass_vs.txt", "{}_preproc"),
    "raw": (_RAW, "c,rfDC", "{}_unproc"),
    "config": (_RAW, "config", "{}_unproc"),
    "room": (_ROOM, "c,rfDC", "Noise_unproc"),
    "room_config": (_ROOM, "config", "Noise_unproc"),
    "headmodel": (_ANATOMY, "headmodel.mat", "anatomy"),
    "sourcemodel": (_ANATOMY, "sourcemodel_2d.mat", "anatomy"),
    "transform": (_ANATOMY, "transform.txt", "anatomy"),
}
# The groups of a task's trials are different cuts of one recording, so only one of them is read.
CLEANED = {REST: "rmegpreproc", "Motort": "TFLA", "Wrkmem": "TIM", "StoryM": "BU"}
_FilesByRun = dict[tuple[str | None, int], dict[str, StoredFile]]  # by task and number, and then by role


class ReleasedFile(NamedTuple):
    subject: str
    number: int  # of the run, or 0 if the file serves all runs
    task: str | None
    role: str
    file: StoredFile


def recognise(files: Iterable[StoredFile]) -> list[ReleasedFile]:
    """Pick out the files of the release that meginv uses."""
    known = []
    for file in files:
        name = "/" + file.member.replace("\\", "/") if file.member else file.path.absolute().as_posix()
        for role, (place, ending, _) in _FILES.items():
            if name.endswith(ending) and (found := re.search(place + "$", name.removesuffix(ending))):
                number, task = (found.groupdict().get(key) for key in ("number", "task"))
                known.append(ReleasedFile(found["subject"], int(number or 0), task, role, file))
    return known


def hcp_runs(files: list[ReleasedFile], source: str, with_anatomy: bool, tasks: Sequence[str]) -> list[Run]:
    """List every run of these tasks that a file belongs to. A subject with none gives one that lacks data."""
    found: dict[str, _FilesByRun] = defaultdict(lambda: defaultdict(dict))
    for one in sorted(files, key=lambda one: bool(one.file.member)):  # an unpacked copy is quicker to read
        found[one.subject][one.task, one.number].setdefault(one.role, one.file)
    return [
        _run(subject, task, number, own[None, 0] | own[task, number], source, with_anatomy)
        for subject, own in sorted(found.items())
        for task in tasks
        for number in sorted(number for of, number in own if of == task) or [0]
    ]


def _run(
    subject: str, task: str, number: int, present: dict[str, StoredFile], source: str, with_anatomy: bool
) -> Run:
    stand_ins = {"BU": "BUN", "TRESP": "TEV"}
    present = {role: present[other] for role, other in stand_ins.items() if other in present} | present
    main, is_story = "raw" if source == "raw" else CLEANED[task], task == "StoryM" and source != "raw"
    needed = [main] + ["config"] * (source == "raw") + ["TRESP"] * is_story
    needed += ["headmodel", "sourcemodel"] * with_anatomy
    optional = ["bad_channels", "bad_segments", "components", "classes"] * (source == "raw")
    optional += ["trialinfo"] * is_story + ["room", "room_config"]

    def missing(roles: list[str]) -> tuple[str, ...]:
        packages = defaultdict(list)
        for role in roles:
            if role not in present:
                packages[_FILES[role][2].format(task)].append(_FILES[role][1])
        return tuple(f"{' and '.join(names)} from {subject}_MEG_{name}" for name, names in packages.items())

    placing = [] if with_anatomy else ["transform", "sourcemodel"]  # these place a FreeSurfer subject
    files = {role: present[role] for role in needed + optional + placing if role in present}
    if not {"room", "room_config"} <= set(files):
        files = {role: file for role, file in files.items() if not role.startswith("room")}
    return Run(
        layout="hcp",
        subject=subject,
        scan=f"{number}-{task}" if number else task,
        files={{main: "data", "TRESP": "sensors"}.get(role, role): file for role, file in files.items()},
        lacks=missing(needed),
        does_without=missing(optional),
        task=None if task == REST else task,
    )


def tasks_named(given: Sequence[str]) -> list[str]:
    names = {name.lower(): name for name in (REST, *TASKS)} | {"rest": REST}
    if unknown := [name for name in given if str(name).lower() not in names]:
        raise InputError(f"HCP has no task {unknown[0]}. Choose from: {', '.join((REST, *TASKS))}.")
    return list(dict.fromkeys(names[name.lower()] for name in given)) or [REST]
