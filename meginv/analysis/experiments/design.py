"""From the user's words to regions and cut connections."""

import re
from collections.abc import Sequence
from difflib import get_close_matches

import numpy as np

from meginv.errors import InputError
from meginv.meshes.networks import regions_by_network, short_name

Names = str | Sequence[str]


def listed(names: Names, regions: Sequence[str] = ()) -> list[str]:
    """Split them at commas, but for those that a region's own name has."""
    given = [names] if isinstance(names, str) else map(str, names)
    whole = "".join(f"{re.escape(name)}|" for name in sorted(regions, key=len, reverse=True) if "," in name)
    return [name.strip() for text in given for name in re.findall(f"(?:{whole}[^,])+", text) if name.strip()]


def regions_named(names: Names, regions: Sequence[str]) -> np.ndarray:
    """True for those named: each by itself, by its network, or by its network in one hemisphere."""
    short = list(map(short_name, regions))
    known: dict[str, Sequence[int]] = {}
    for network, own in regions_by_network(regions).items():
        known[network] = own.tolist()
        known |= {f"{side}_{network}": [k for k in own if short[k].startswith(side)] for side in ("LH", "RH")}
    known |= {name: [k] for spelling in (short, regions) for k, name in enumerate(spelling)}
    chosen, folded = np.zeros(len(regions), bool), {name.casefold(): own for name, own in known.items()}
    for name in listed(names, regions):
        if not (found := known.get(name) or folded.get(name.casefold())):
            near = get_close_matches(name, known, 4, 0.4) or short[:4]
            raise InputError(f"it has no region or network {name}. Give a name such as {', '.join(near)}.")
        chosen[found] = True
    return chosen


def cut_connections(lesion: Names, regions: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """[i, j] is True where region j no longer acts on region i. Also the regions that are wholly cut off."""
    n = len(regions)
    cut, alone = np.zeros((n, n), bool), np.zeros(n, bool)
    for name in listed(lesion, regions):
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
