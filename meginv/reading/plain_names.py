"""The subject and scan of recordings that are in no data set, from the user's words or their files' names."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from meginv.errors import InputError
from meginv.reading import bids

# What tells one person's recordings apart, and what tells people apart.
_RECORDING = re.compile(
    r"(?i)(run|ses|session|visit|block|day|part|take)[\W_]?\d+"
    r"|(?<![a-z])(pre|post|rest|task|e[oc]|(eyes[\W_]?)?(open|closed)|baseline|(re)?test)(?![a-z])"
)
_PERSON = re.compile(r"(?i)[a-z]+[\W_]?\d+|^\d+")


def plain_labels(
    paths: list[Path], subjects: Sequence[str], scans: Sequence[str], pattern: str | None = None
) -> list[tuple[str, str]]:
    """Give each path a subject and a scan. A `pattern` finds the subject, as its group or whole match."""
    if paths and max(len(subjects), len(scans)) > 1:
        raise InputError(
            f"--subject and --scan label a recording such as {paths[0]}, so give each at most once. "
            "Run the command once for each subject."
        )
    names = _distinct_names(paths)
    told = [_labels_in_name(path, name) for path, name in zip(paths, names, strict=True)]
    # A folder for each person is as usual as a name.
    top = len(Path(os.path.commonpath([path.absolute().parent for path in paths])).parts) if paths else 0
    whole = ["_".join([*path.absolute().parent.parts[top:], _stem(path)]) for path in paths]
    if subjects:
        labels = [
            (subjects[0], own[1] if own else name if _names_nobody(name, subjects[0]) else str(number))
            for number, (name, own) in enumerate(zip(names, told, strict=True), 1)
        ]
    elif pattern is not None:
        labels = [_by_pattern(name, pattern) for name in whole]
    else:
        _require_one_each({path: name for path, name, own in zip(paths, whole, told, strict=True) if not own})
        labels = [own or (name, "1") for name, own in zip(names, told, strict=True)]
    return [(subject, scans[0] if scans else scan) for subject, scan in labels]


def _labels_in_name(path: Path, name: str) -> tuple[str, str] | None:
    physionet = re.fullmatch(r"(S\d+)(R\d+)", name)
    return bids.entity_labels(path.name) or (physionet and (physionet[1], physionet[2]))


def _names_nobody(name: str, subject: str) -> bool:
    """Tell whether a file's name is safe to keep: it holds the subject's label, or only says which run."""
    has_label = re.search(rf"(?<![^\W_]){re.escape(subject)}(?![^\W_])", name)
    return bool(has_label) or not re.search(r"[^\W_]", _RECORDING.sub("", name))


def _by_pattern(name: str, pattern: str) -> tuple[str, str]:
    try:
        found = re.search(pattern, name)
    except re.error as error:
        raise InputError(
            f"--subject-from is no regular expression ({error}). Give one such as 'P\\d+'."
        ) from error
    if not found or not found[group := min(found.re.groups, 1)]:
        raise InputError(f"--subject-from finds no subject in {name}. Give a pattern that every name holds.")
    return found[group], (name[: found.start(group)] + name[found.end(group) :]).strip("_-. ") or "1"


def _require_one_each(names: dict[Path, str]) -> None:
    """Refuse names that may be one person's, since counting them as two people gives false findings."""
    people = defaultdict(list)
    for path, name in names.items():
        numbered = _PERSON.findall(rest := _RECORDING.sub(" ", name))
        people[tuple(numbered) or tuple(re.findall(r"[^\W_]+", rest))].append(path)
    for first, second, *_ in (own for own in people.values() if len(own) > 1):
        raise InputError(
            f"{first} and {second} may be recordings of one person, and no subject is guessed. Say which "
            "part of a name is the subject, as in --subject-from 'P\\d+'. If each file is another "
            "person's, add --subject-from '.*'; if all are one person's, add --subject with a label."
        )


def _stem(path: Path) -> str:
    return re.sub(r"(?i)([-_]raw|[-_]epo)?\.(fif\.gz|[a-z0-9]+)$", "", path.name)


def _distinct_names(paths: list[Path]) -> list[str]:
    """Give each file's name without endings, after as many folders as tell it from the others."""
    choices = []  # for each file, from its name alone to its whole path
    for path in map(Path.absolute, paths):
        parts = [*path.parent.parts[1:], *([] if "," in path.name else [_stem(path)])] or [_stem(path)]
        choices.append(tuple("_".join(parts[start:]) for start in reversed(range(len(parts)))))
    n_sharing = Counter(name for own in set(choices) for name in own)
    names = [next((name for name in own if n_sharing[name] == 1), own[-1]) for own in choices]
    counts = Counter(names)  # files that differ only in their endings keep those
    return [
        name if counts[name] == 1 else f"{name}_{path.name.removeprefix(own[0]).strip('._-')}"
        for name, path, own in zip(names, paths, choices, strict=True)
    ]
