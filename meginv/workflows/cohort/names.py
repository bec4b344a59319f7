"""Names for results, such that no two inputs share one."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path


def distinct_names(paths: Sequence[Path]) -> list[str]:
    """Each path's stem, led by as many of its folders as it takes to tell it from the others.

    The names do not depend on the order of `paths`, and differ even where case is ignored.
    """
    whole = [Path(os.path.normpath(path.absolute())) for path in paths]
    parts = [(*path.parent.parts[1:], path.stem) for path in whole]
    names = [part[-1] for part in parts]
    for depth in range(2, max(map(len, parts), default=0) + 1):
        names = [
            "_".join(part[-depth:]) if clash else name
            for part, name, clash in zip(parts, names, _clashes(names), strict=True)
        ]
    return [
        f"{path.stem}_{_digest(str(path))}" if clash else name
        for path, name, clash in zip(whole, names, _clashes(names), strict=True)
    ]


def file_names(labels: Sequence[str]) -> list[str]:
    """Distinct labels, such as subjects, as distinct names that are safe in any file system."""
    names = [re.sub(r"[^\w+-]+", "_", label)[:100] for label in labels]
    return [
        f"{name}_{_digest(label)}" if clash else name
        for label, name, clash in zip(labels, names, _clashes(names), strict=True)
    ]


def _clashes(names: list[str]) -> list[bool]:
    counts = Counter(name.casefold() for name in names)
    return [counts[name.casefold()] > 1 for name in names]


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:8]
