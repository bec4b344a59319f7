"""What one scan tells its group: a working file of `meginv fit --pool`, whose format may change."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from meginv.storage import hdf5


@dataclass(eq=False)
class Contribution:
    """`fitting.pooling.contribution` says what the arrays are."""

    arrays: dict[str, np.ndarray]
    provenance: dict[str, Any] = field(default_factory=dict)


def write_contribution(contribution: Contribution, path: Path) -> None:
    with hdf5.creating(path, "contribution") as file:
        hdf5.write_json(file, "provenance", contribution.provenance)
        for name, value in contribution.arrays.items():
            file[name] = value


def read_contribution(path: Path) -> Contribution:
    with hdf5.opening(path, "contribution") as file:
        return Contribution({name: file[name][()] for name in file}, hdf5.read_json(file, "provenance"))
