"""Which of the given fits can be compared, why the others cannot, and what a reader must know of them."""

import json
import os
from collections import Counter
from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from meginv.analysis.comparison.members import Member
from meginv.errors import InputError
from meginv.fitting.cautions import PRIOR_BOUND, require_sound
from meginv.model.interface import Arrays
from meginv.storage.file_names import safe_names
from meginv.storage.fit import FitRecord, read_record
from meginv.storage.hdf5 import as_path, find_files
from meginv.words import some

Fits = FitRecord | str | Path | Iterable[FitRecord | str | Path]

_METHODS = {
    "full": "the full model",
    "outdated": "the full model of an earlier meginv",
    "plain": "the plain model",
    "paper": "the paper's recipe",
    "unknown": "a method that is not recorded",
}


@dataclass
class Selection:
    """Fits of separate recordings on one atlas, with a message for each one left out."""

    members: list[Member] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    inputs: list[Path] = field(default_factory=list)

    def without_folder(self, record: Any) -> Any:
        """Take from every text in a JSON value the folder that the inputs share, which may name a person."""
        folders = [path if path.is_dir() else path.parent for path in self.inputs if path.is_absolute()]
        if len({folder.anchor for folder in folders}) != 1:
            return record
        shared = Path(os.path.commonpath(folders))
        prefix = json.dumps(f"{shared}{os.sep}")[1:-1]
        return json.loads(json.dumps(record).replace(prefix, "")) if shared.name else record


def _named(fits: Fits) -> dict[Path, FitRecord | Path]:
    """List the files, and after them the objects, each of which is called SUBJECT_SCAN.h5."""
    given = [fits] if isinstance(fits, FitRecord | str | Path) else list(fits)
    paths = find_files(as_path(one, "fit") for one in given if not isinstance(one, FitRecord))
    objects = [one for one in given if isinstance(one, FitRecord)]
    counts = Counter(labels := [f"{fit.subject}_{fit.scan}" for fit in objects])
    names = safe_names([label + f"_{k}" * (counts[label] > 1) for k, label in enumerate(labels)])
    named: dict[Path, FitRecord | Path] = {path: path for path in paths}
    for name, fit in zip(names, objects, strict=True):
        while Path(f"{name}.h5") in named:  # a file in the working folder
            name += "_"
        named[Path(f"{name}.h5")] = fit
    return named


def read_members(fits: Fits, features: Callable[[FitRecord], Arrays]) -> Selection:
    """Read each sound fit, and keep what `features` takes from it. Any other fit is a failure."""
    named = _named(fits)
    selection = Selection(inputs=list(named))
    for path, given in named.items():
        prefix = ""  # the reader names the file itself
        try:
            fit = read_record(given) if isinstance(given, Path) else _as_stored(given)
            prefix = f"{path}: "
            require_sound(fit)
            selection.members.append(member := Member(fit, path, features(fit)))
            member.source = given
        except InputError as error:
            selection.failures.append(f"{prefix}{error}")
    if not selection.members:
        raise InputError("\n".join(["No fit could be read.", *selection.failures]))
    return selection


def _as_stored(fit: FitRecord) -> FitRecord:
    """Give an object's records as its file would, with lists for tuples."""
    record = copy(fit.as_record())
    for name in "settings", "quality", "provenance":
        setattr(record, name, json.loads(json.dumps(getattr(record, name))))
    return record


def keep_comparable(selection: Selection, harm: str) -> None:
    """Keep one fit of each recording, of the commonest atlas, sampling rate, model and band.

    With no commonest, no choice is right. `harm` says what a repeated recording would do.
    """
    kinds: dict[tuple, list[Member]] = {}
    for member in selection.members:
        kind = member.regions, f"{member.sfreq:.5g}", member.method, str(member.settings.get("band"))
        kinds.setdefault(kind, []).append(member)
    kept, *others = sorted(kinds.values(), key=len, reverse=True)
    if others and len(others[0]) == len(kept):
        raise InputError("\n".join([_incompatibility(others[0][0], kept[0]), *selection.failures]))
    selection.members = kept
    selection.failures += [_incompatibility(member, kept[0]) for kind in others for member in kind]
    _leave_out_repeats(selection, harm)


def _incompatibility(odd: Member, usual: Member) -> str:
    if odd.method != usual.method:
        return (
            f"{odd.path}: it was made with {_METHODS[odd.method]}, but {usual.path} with "
            f"{_METHODS[usual.method]}, which alone makes fits differ. Fit all scans in one way."
        )
    if odd.settings.get("band") != usual.settings.get("band"):
        return (
            f"{odd.path}: its --band is not that of {usual.path}, which alone makes fits differ. Fit all "
            "scans in one way."
        )
    if odd.regions == usual.regions:
        return (
            f"{odd.path}: its sampling rate is {odd.sfreq:g} Hz, but that of {usual.path} is "
            f"{usual.sfreq:g} Hz, and weights are per sample. Preprocess all scans with one --sfreq."
        )
    if len(odd.regions) != len(usual.regions):
        cause = f"its atlas has {len(odd.regions)} regions, but that of {usual.path} has {len(usual.regions)}"
    else:
        here, there = next((a, b) for a, b in zip(odd.regions, usual.regions, strict=True) if a != b)
        what = (
            "are in another order" if sorted(odd.regions) == sorted(usual.regions) else "are of another atlas"
        )
        cause = f"its regions {what}, with {here} where {usual.path} has {there}"
    return f"{odd.path}: {cause}. Compare only fits with the same regions in the same order."


def _leave_out_repeats(selection: Selection, harm: str) -> None:
    """Keep one fit of each recording, so that no pair is a false retest and no recording counts twice."""
    kept: list[Member] = []
    by_content: dict[str, Member] = {}
    by_label: dict[tuple[str, str], list[Member]] = {}
    by_recording: dict[str, list[Member]] = {}
    # Joint fits come last: one of them would otherwise displace the fits of all its scans.
    for member in sorted(selection.members, key=lambda member: len(member.data) > 1):
        shared = [by_content[key] for key in sorted(member.data) if key in by_content]
        siblings = by_recording.setdefault(recording, []) if (recording := _recording(member)) else []
        shared += [other for other in siblings if _overlap(member, other)]
        namesakes = by_label.setdefault((member.subject, member.scan), [])
        doubtful = [
            other for other in namesakes if not (member.data and other.data) or _overlap(member, other)
        ]
        if member.weights_hash in by_content:
            cause = f"it is a copy of {by_content[member.weights_hash].path}"
        elif shared:
            cause = f"it was fitted to the same data as {shared[0].path}"
        elif doubtful:
            cause = (
                f"it has the subject and scan of {doubtful[0].path}, and nothing shows that they are "
                "separate recordings (if they are, rename the scan with --labels)"
            )
        else:
            if namesakes:
                selection.warnings.append(
                    f"{member.path} and {namesakes[0].path} have the same subject and scan but different "
                    "data, and count as a retest. If they come from one recording, give only one."
                )
            kept.append(member)
            by_content |= dict.fromkeys((member.weights_hash, *member.data), member)
            namesakes.append(member)
            siblings.append(member)
            continue
        selection.warnings.append(f"{member.path} is left out, since {harm}: {cause}.")
    selection.members = kept


def _recording(member: Member) -> str | None:
    """Identify the files that `meginv preprocess` read, if it made the scan."""
    match member.scan_record:
        case {"source": source, "made_from": {"inputs": list(hashes), "settings": dict(settings)}}:
            return str((hashes or source, settings.get("archived")))
    return None


def _span(member: Member) -> tuple[float, float]:
    """Give the part of its recording that a scan used, in seconds. It is empty if that is unknown."""
    match member.scan_record:
        case {"source": _, "settings": {"span": [int() | float() as start, int() | float() as stop]}}:
            return start, stop
    return 0, np.inf if "source" in member.scan_record else 0


def _overlap(a: Member, b: Member) -> bool:
    starts, stops = zip(_span(a), _span(b), strict=True)
    return max(starts) < min(stops)


def leave_out_helped(selection: Selection) -> None:
    """Leave out a fit that began from its person's other scan, or whose prior holds it: it is no retest.

    One prior for all fits is harmless, since a scan in it draws strangers' fits as much as its own person's.
    """
    one_prior = len({str(member.settings.get("prior")) for member in selection.members}) == 1

    def helped(helper: Member, member: Member) -> bool:
        start = member.settings.get("start")
        return start == helper.start_hash or (
            bool(start or not one_prior) and bool(helper.data & member.helped_by)
        )

    by_subject: dict[str, list[Member]] = {}
    for member in sorted(
        selection.members, key=lambda one: (bool(one.settings.get("start")), len(one.helped_by))
    ):
        own = by_subject.setdefault(member.subject, [])
        if other := next((other for other in own if helped(other, member) or helped(member, other)), None):
            selection.warnings.append(
                f"{member.path} is left out, since it is no retest of {other.path}: one scan helped to fit "
                "the other. Fit them without --start, and against one prior for all fits or none."
            )
        else:
            own.append(member)
    selection.members = [member for own in by_subject.values() for member in own]


def fit_cautions(members: list[Member]) -> list[str]:
    cautions = []
    if unscored := [member.path.name for member in members if member.measures["heldout_r2"] is None]:
        cautions.append(
            f"{len(unscored)} of {len(members)} fits hold no held-out score, so nothing shows that they "
            f"predict their data: {some(unscored)}."
        )
    cautions += [f"{member.path.name}: {text}" for member in members for text in member.warnings]
    for flag in dict.fromkeys(flag for member in members for flag in member.flags):
        names = [member.path.name for member in members if flag in member.flags]
        cautions.append(f"In {len(names)} of {len(members)} cases the fit {flag}: {some(names)}.")
    settings = sorted({name for member in members for name in member.settings} - {"seed"})
    if differing := [key for key in settings if len({json.dumps(m.settings.get(key)) for m in members}) > 1]:
        cautions.append(
            f"The fits differ in these settings, which alone may make them differ: {some(differing)}."
        )
    if started := [member.path.name for member in members if member.settings.get("start")]:
        cautions.append(
            f"{len(started)} of {len(members)} fits were started from an earlier fit: {some(started)}. "
            "They may resemble it, and each other, whatever their own data say."
        )
    if len(versions := {str(member.version) for member in members if member.version}) > 1:
        cautions.append(f"The fits come from different versions of meginv: {some(sorted(versions))}.")
    return cautions


def shared_notices(members: list[Member]) -> list[str]:
    counts = Counter(notice for member in members for notice in member.notices)
    return [
        text if n == len(members) else f"For {n} of {len(members)} fits: {text}" for text, n in counts.items()
    ]


def similarity_cautions(members: list[Member]) -> list[str]:
    cautions = []
    if pooled := sum(bool(member.settings.get("prior")) for member in members):
        cautions.append(
            f"{pooled} of {len(members)} fits were made against a group's prior, which makes them alike. "
            "Read their departures from it, and the difference between within and between subjects."
        )
    elif members[0].method != "full" and any(PRIOR_BOUND in one.flags for one in members):
        cautions.append(
            "A prior that fits share makes them alike, whoever they are of. Read the departures from it."
        )
    absent = np.ones(len(members[0].features["Wp"]), bool)
    for member in members:
        absent &= member.features["Wp"] == 0
    if absent.any() and len(members) > 1:
        cautions.append(
            f"{absent.sum()} of {len(absent)} connections are zero in every fit, as a mask makes them. "
            "Shared zeros raise the correlation of every pair, within and between subjects."
        )
    return cautions
