"""Checks of array fields, with messages that name the field."""

import math
import numbers
import operator
from typing import Any

import numpy as np

from meginv.errors import InputError


def checked_array(name: str, value: Any, shape: tuple[int | None, ...], dtype: type = float) -> np.ndarray:
    """Return `value` as a finite real array of the given shape; None stands for any length."""
    array = np.asarray(value)
    if array.dtype.kind not in "fiub":
        raise InputError(f"`{name}` holds {array.dtype} values. Store it as real numbers.")
    if array.ndim != len(shape) or any(n not in (None, m) for n, m in zip(shape, array.shape, strict=True)):
        wanted = " x ".join("any" if n is None else str(n) for n in shape)
        raise InputError(
            f"`{name}` has shape {array.shape}, but the other fields call for {wanted}. "
            "Check that it is not transposed and belongs to the same recording."
        )
    bad = ~np.isfinite(array)
    if bad.any():
        raise InputError(
            f"`{name}` is not finite in {bad.sum()} places, first at index {np.argwhere(bad)[0].tolist()}. "
            "Remove the NaN or infinite values at their source and make the file again."
        )
    return array.astype(dtype, copy=False)


def checked_covariance(name: str, value: Any, size: int) -> np.ndarray:
    """Return `value` as a symmetric positive definite matrix, whatever its units."""
    matrix = checked_array(name, value, (size, size))
    variance = np.diag(matrix)
    if variance.min() > 0:
        correlation = matrix / np.outer(np.sqrt(variance), np.sqrt(variance))
        if np.abs(correlation - correlation.T).max() > 1e-5:
            raise InputError(f"`{name}` is not symmetric, so it is no covariance. Check how it was made.")
        if np.linalg.eigvalsh(correlation)[0] > 0:
            return (matrix + matrix.T) / 2
    raise InputError(
        f"`{name}` is not positive definite. Estimate it from more data, or add a little to its diagonal."
    )


def checked_pair(name: str, value: Any, unit: str) -> tuple[float, float] | None:
    """Two rising numbers from 0 up, such as the edges of a band."""
    if value is None:
        return None
    try:
        low, high = (float(edge) for edge in ([] if isinstance(value, str) else value))
    except (TypeError, ValueError):
        raise InputError(f"{name} is {value!r}. Give two numbers, from and to, in {unit}.") from None
    if not 0 <= low < high:
        raise InputError(f"{name} is {low:g} to {high:g}. Give two rising numbers, from 0 up, in {unit}.")
    return low, high


def checked_count(name: str, value: Any, least: int) -> int:
    if not isinstance(value, numbers.Real) or not float(value).is_integer() or float(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number from {least} up.")
    return operator.index(math.trunc(value))
