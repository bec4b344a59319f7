"""From the user's words and files to regions, cut connections and a stimulus."""

import re
from collections.abc import Sequence
from difflib import get_close_matches
from itertools import takewhile
from pathlib import Path

import numpy as np

from meginv.errors import InputError
from meginv.meshes.networks import regions_by_network, short_name
from meginv.storage.checks import checked_array
from meginv.storage.numbers import column_numbers
from meginv.storage.tables import read_rows

Names = str | Sequence[str]
_WAVEFORM = "Give one column of values, one for each sample; or two columns, of seconds and values."


def listed(names: Names) -> list[str]:
    given = [names] if isinstance(names, str) else map(str, names)
    return [name.strip() for name in ",".join(given).split(",") if name.strip()]


def regions_named(names: Names, regions: Sequence[str]) -> np.ndarray:
    """True for those named: each by itself, by its network, or by its network in one hemisphere."""
    short = list(map(short_name, regions))
    known: dict[str, Sequence[int]] = {}
    for network, own in regions_by_network(regions).items():
        known[network] = own.tolist()
        known |= {f"{side}_{network}": [k for k in own if short[k].startswith(side)] for side in ("LH", "RH")}
    known |= {name: [k] for spelling in (short, regions) for k, name in enumerate(spelling)}
    chosen, folded = np.zeros(len(regions), bool), {name.casefold(): own for name, own in known.items()}
    for name in listed(names):
        if not (found := known.get(name) or folded.get(name.casefold())):
            near = get_close_matches(name, known, 4, 0.4) or short[:4]
            raise InputError(f"it has no region or network {name}. Give a name such as {', '.join(near)}.")
        chosen[found] = True
    return chosen


def cut_connections(lesion: Names, regions: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """[i, j] is True where region j no longer acts on region i. Also the regions that are wholly cut off."""
    n = len(regions)
    cut, alone = np.zeros((n, n), bool), np.zeros(n, bool)
    for name in listed(lesion):
        ends = [name] if name in regions else re.split(r"->|:", name)
        if len(ends) > 2 or not all(map(str.strip, ends)):
            raise InputError(f"the lesion {name} is not understood. Give REGION, NETWORK or SOURCE:TARGET.")
        source, target = (regions_named(end, regions) for end in (ends[0], ends[-1]))
        own = (source | source[:, None] if len(ends) == 1 else np.outer(target, source)) & ~np.eye(
            n, dtype=bool
        )
        if not own.any():
            raise InputError(f"the lesion {name} cuts no connection. Name two different regions.")
        cut, alone = cut | own, alone | (source & (len(ends) == 1))
    return cut, alone


def waveform_at(waveform: np.ndarray | str | Path, sfreq: float) -> np.ndarray:
    """One value for each sample, with a peak of 1. Each is the mean of the waveform over its sample."""
    table = _read_waveform(Path(waveform)) if isinstance(waveform, str | Path) else np.asarray(waveform)
    table = checked_array("waveform", table[:, None] if table.ndim == 1 else table, (None, None))
    if table.shape[1] > 2 or not table[:, -1:].any():
        raise InputError(f"the waveform has {table.shape[1]} columns, or is all zero. {_WAVEFORM}")
    values = table[:, -1]
    if table.shape[1] == 2:
        times = table[:, 0] * sfreq
        if len(times) < 2 or times[0] < 0 or np.diff(times).min() <= 0 or table[-1, 0] > 60:
            raise InputError(f"the waveform's times must rise, from 0 to at most 60 seconds. {_WAVEFORM}")
        edges = np.r_[times, 2 * times[-1] - times[-2]]
        area = np.r_[0, np.cumsum(values * np.diff(edges))]
        values = np.diff(np.interp(np.arange(np.ceil(edges[-1] - 1e-6) + 1), edges, area))
        if np.abs(values).max() < 1e-3 * np.abs(table[:, 1]).max():
            raise InputError(
                f"the waveform is too fast for a model at {sfreq:g} Hz. Give its times in seconds."
            )
    return values / np.abs(values).max()


def _read_waveform(path: Path) -> np.ndarray:
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path of the waveform.")
    if path.suffix.lower() == ".npy":
        try:
            return np.load(path, allow_pickle=False)
        except (ValueError, OSError, EOFError) as error:
            raise InputError(f"{path}: this is no array of numbers ({error}). {_WAVEFORM}") from error
    rows = [" ".join(row).split() for row in read_rows(path)]
    numbers = column_numbers((cell for row in rows for cell in row), str(path))
    heading = list(takewhile(lambda row: row[0] not in numbers, rows))
    rows = rows[len(heading) :]
    for row in rows:
        if len(row) != len(rows[0]) or not set(row) <= set(numbers):
            raise InputError(
                f"{path}: the row {' '.join(row)!r} is not all numbers, or lacks one. {_WAVEFORM}"
            )
    if not rows or (len(rows[0]) == 1 and heading and re.match("(?i)time|sec", heading[-1][0])):
        raise InputError(f"{path}: it holds no values. {_WAVEFORM}")
    return np.array([[numbers[cell] for cell in row] for row in rows])
