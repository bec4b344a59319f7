"""What a user knows of the connections: which may exist, and the number and length of their fibres."""

from functools import partial
from pathlib import Path

import numpy as np

from meginv.errors import InputError
from meginv.storage.region_matrix import BadLayout, MatrixKind, RegionMatrix, read_matrix

_EACH = "Give one row and one column for each region, holding"


def _checked_mask(values: np.ndarray) -> np.ndarray:
    if len(other := np.argwhere((values != 0) & (values != 1))):
        row, column = other[0]
        raise InputError(
            f"row {row + 1}, column {column + 1} holds {values[row, column]:g}, but a mask holds only "
            "0 and 1. If these are connection strengths, threshold them first, or give them as --connectome."
        )
    if len(values) > 1 and not values[~np.eye(len(values), dtype=bool)].any():
        raise BadLayout("the mask allows no connection between regions.")
    return values.astype(bool)


def checked_tracts(values: np.ndarray, noun: str) -> np.ndarray:
    """Without the diagonal. One triangle, as MRtrix writes by default, stands for both directions."""
    values = np.where(np.eye(len(values), dtype=bool), 0.0, values)
    if len(other := np.argwhere(~(values >= 0) | np.isinf(values))):
        row, column = other[0]
        raise InputError(
            f"row {row + 1}, column {column + 1} of the {noun} holds {values[row, column]:g}. Give numbers "
            "of 0 or more, with 0 for no fibres; undo any logarithm."
        )
    if not values.any():
        raise InputError(f"the {noun} holds no connection between regions. Check the file.")
    return values if np.tril(values).any() and np.triu(values).any() else values + values.T


MASK = MatrixKind("mask", f"{_EACH} 1 where a connection may exist and else 0.", _checked_mask)
CONNECTOME = MatrixKind(
    "connectome", f"{_EACH} the strength of its fibres.", partial(checked_tracts, noun="connectome")
)
LENGTHS = MatrixKind(
    "table of lengths", f"{_EACH} its fibres' length in mm.", partial(checked_tracts, noun="table of lengths")
)


def read_mask(path: str | Path) -> RegionMatrix:
    return read_matrix(path, MASK)
