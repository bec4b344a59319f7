"""Which of the given fits can be compared, and why the others cannot."""

import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from meginv.analysis.comparison.labels import apply_labels, read_labels, some
from meginv.analysis.comparison.members import METHODS, Member, read_member
from meginv.errors import InputError
from meginv.fitting.cautions import PRIOR_BOUND, WORSE_THAN_PERSISTENCE
from meginv.storage.hdf5 import find_files


@dataclass
class Selection:
    """Fits of separate recordings on one atlas, in order of subject, with a message for each one left out."""

    members: list[Member] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def select_fits(inputs: Iterable[Path], labels: Path | None) -> Selection:
    table = read_labels(labels) if labels else None
    selection = Selection()
    for path in find_files(inputs):
        try:
            selection.members.append(read_member(path))
        except InputError as error:
            selection.failures.append(str(error))
    if not selection.members:
        raise InputError("\n".join(["No fit could be read.", *selection.failures]))
    if table:
        selection.warnings += apply_labels(table, selection.members)
    _refuse_incompatible(selection)
    _leave_out_repeats(selection)
    selection.members.sort(key=lambda member: (member.subject, member.scan))
    selection.warnings += _cautions(selection.members)
    return selection


def _refuse_incompatible(selection: Selection) -> None:
    """Keep the commonest atlas and sampling rate. With no commonest, there is no right choice to make."""
    kinds: dict[tuple, list[Member]] = {}
    for member in selection.members:
        kinds.setdefault((member.regions, f"{member.sfreq:.5g}"), []).append(member)
    kept, *others = sorted(kinds.values(), key=len, reverse=True)
    if others and len(others[0]) == len(kept):
        raise InputError("\n".join([_incompatibility(others[0][0], kept[0]), *selection.failures]))
    selection.members = kept
    selection.failures += [_incompatibility(member, kept[0]) for kind in others for member in kind]


def _incompatibility(odd: Member, usual: Member) -> str:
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


def _leave_out_repeats(selection: Selection) -> None:
    """Keep one fit of each recording, so that no pair is a false retest and no recording counts twice."""
    kept: list[Member] = []
    by_content: dict[str, Member] = {}
    by_label: dict[tuple[str, str], list[Member]] = {}
    by_recording: dict[str | None, list[Member]] = {}
    # Joint fits come last: one of them would otherwise displace the fits of all its scans.
    for member in sorted(selection.members, key=lambda member: len(member.data) > 1):
        shared = [by_content[key] for key in sorted(member.data) if key in by_content]
        siblings = by_recording.setdefault(member.recording, []) if member.recording else []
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
        selection.warnings.append(f"{member.path} is left out, since it is no retest: {cause}.")
    selection.members = kept


def _overlap(a: Member, b: Member) -> bool:
    return a.span is not None and b.span is not None and max(a.span[0], b.span[0]) < min(a.span[1], b.span[1])


def _cautions(members: list[Member]) -> list[str]:
    cautions = []
    if failing := [member.path.name for member in members if WORSE_THAN_PERSISTENCE in member.flags]:
        cautions.append(
            f"{len(failing)} of {len(members)} fits predict worse than repeating the last sample: "
            f"{some(failing)}. A useless model can still identify people, so do not read its weights."
        )
    if unscored := [member.path.name for member in members if member.measures["heldout_r2"] is None]:
        cautions.append(
            f"{len(unscored)} of {len(members)} fits hold no held-out score, so nothing shows that they "
            f"predict their data: {some(unscored)}."
        )
    cautions += [f"{member.path.name}: {text}" for member in members for text in member.warnings]
    for flag in dict.fromkeys(
        flag for member in members for flag in member.flags if flag != WORSE_THAN_PERSISTENCE
    ):
        names = [member.path.name for member in members if flag in member.flags]
        alike = " A prior that fits share makes them alike, whoever they are of." * (flag == PRIOR_BOUND)
        cautions.append(f"In {len(names)} of {len(members)} cases the fit {flag}: {some(names)}.{alike}")
    if len(methods := Counter(METHODS[member.method] for member in members)) > 1:
        counts = ", ".join(f"{name}: {count}" for name, count in methods.items())
        cautions.append(
            f"The fits were made by different methods or recipes ({counts}), which alone makes them differ. "
            "Compare only fits of one method."
        )
    elif differing := _differing_settings(members):
        cautions.append(
            f"The fits differ in these settings, which may affect their similarity: {some(differing)}."
        )
    if started := [member.path.name for member in members if member.settings.get("start")]:
        cautions.append(
            f"{len(started)} of {len(members)} fits were started from an earlier fit: {some(started)}. "
            "They may resemble it, and each other, whatever their own data say."
        )
    if len(versions := {str(member.version) for member in members if member.version}) > 1:
        cautions.append(f"The fits come from different versions of meginv: {some(sorted(versions))}.")
    absent = np.ones(len(members[0].features["Wp"]), bool)
    for member in members:
        absent &= member.features["Wp"] == 0
    if absent.any() and len(members) > 1:
        cautions.append(
            f"{absent.sum()} of {len(absent)} connections are zero in every fit, as a mask makes them. "
            "Shared zeros raise the correlation of every pair, within and between subjects."
        )
    return cautions


def _differing_settings(members: list[Member]) -> list[str]:
    names = sorted({name for member in members for name in member.settings} - {"seed"})
    return [name for name in names if len({json.dumps(member.settings.get(name)) for member in members}) > 1]
