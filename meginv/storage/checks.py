"""Checks of the fields and sizes that a file declares, with messages that name the field."""

import math
import numbers
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import h5py
import numpy as np

from meginv.errors import InputError

Arrays = dict[str, np.ndarray]
Shape = tuple[int | None, ...]

MAX_REGIONS = 2000
MAX_SAMPLE_VALUES = 2**32  # samples times channels or components
MAX_MATRIX_VALUES = 2**26  # any other array; those of 2,000 regions and channels fit
_MAX_EXPANSION, _SMALL_BYTES = 2000, 2**30  # no compression of measured data comes near the first


def checked_array(name: str, value: Any, shape: Shape, dtype: type = float) -> np.ndarray:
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
    if not np.isfinite([array.min(initial=0), array.max(initial=0)]).all():  # which copies no long scan
        bad = ~np.isfinite(array)
        raise InputError(
            f"`{name}` is not finite in {bad.sum()} places, first at index {np.argwhere(bad)[0].tolist()}. "
            "Remove the NaN or infinite values at their source and make the file again."
        )
    return array.astype(dtype, copy=False)


def checked_group(
    path: str, arrays: Arrays, shapes: Mapping[str, Shape], required: Sequence[str] = ()
) -> Arrays:
    """Check each array of a file's group. Those that `shapes` does not name have that of "*", or else any."""
    for name in (name for name in required if name not in arrays):
        raise InputError(f"`{path}/{name}` is missing. Make the file again with `meginv fit`.")
    return {
        name: checked_array(f"{path}/{name}", value, shapes.get(name, shapes.get("*", np.shape(value))))
        for name, value in arrays.items()
    }


def check_optional(record: object, shapes: Mapping[str, Shape], dtype: type = float) -> None:
    """Replace each of these fields of the record by its checked array, unless it is None."""
    for name, shape in shapes.items():
        if (value := getattr(record, name)) is not None:
            setattr(record, name, checked_array(name, value, shape, dtype))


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


def checked_pair(name: str, value: Any, unit: str, least: float = 0) -> tuple[float, float] | None:
    """Return `value` as two rising numbers, such as the edges of a band."""
    if value is None:
        return None
    try:
        low, high = (float(edge) for edge in ([] if isinstance(value, str) else value))
    except (TypeError, ValueError):
        raise InputError(f"{name} is {value!r}. Give two numbers, from and to, in {unit}.") from None
    if not least <= low < high:
        start = ", from 0 up," if least == 0 else ""
        raise InputError(f"{name} is {low:g} to {high:g}. Give two rising numbers{start} in {unit}.")
    return low, high


def checked_count(name: str, value: Any, least: int) -> int:
    if not isinstance(value, numbers.Real) or not float(value).is_integer() or float(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number from {least} up.")
    return operator.index(math.trunc(value))


def checked_conditions(
    given: Any, kind: str, example: str, may_share: bool = False
) -> dict[str, tuple[str, ...]] | None:
    """Give each condition's marks or scans, from a mapping or from texts such as "move=T1,T2"."""
    if isinstance(given, Mapping):
        pairs = [(str(k), v if isinstance(v, list | tuple | set) else [v]) for k, v in given.items()]
    else:
        texts = map(str, given if isinstance(given, list | tuple) else [given] * (given is not None))
        pairs = [(name, marks.split(",")) for name, _, marks in (text.partition("=") for text in texts)]
    conditions: dict[str, tuple[str, ...]] = {}
    for name, marks in ((name.strip(), [str(mark).strip() for mark in marks]) for name, marks in pairs):
        if not name or "," in name or not marks or not all(marks):
            raise InputError(
                f"The condition {name!r} needs a name with no comma, and a {kind}, as in --condition "
                f"{example}."
            )
        twice = [mark for other, own in conditions.items() for mark in marks if other != name and mark in own]
        if twice and not may_share:
            raise InputError(
                f"The {kind} {twice[0]} is in two conditions, so its samples would count twice. Give it once."
            )
        conditions[name] = tuple(dict.fromkeys([*conditions.get(name, ()), *marks]))
    return conditions or None


def checked_labels(value: Any, n_regions: int) -> np.ndarray | None:
    """Return the region of each vertex of fs_LR 32k, left then right, as an index or -1."""
    if value is None:
        return None
    labels = checked_array("vertex_labels", value, (2, 32492))
    if not np.isin(labels, np.arange(-1, n_regions)).all():
        raise InputError(
            f"`vertex_labels` must hold whole numbers from -1, for no region, to {n_regions - 1}."
        )
    return labels.astype(np.int16)


def check_declared(name: str, shape: Sequence[int], limit: int = MAX_MATRIX_VALUES) -> None:
    if math.prod(map(int, shape)) > limit:
        size = " x ".join(f"{length:,}" for length in shape)
        raise InputError(
            f"`{name}` is declared as {size}, and the limit is {limit:,} values. "
            "Check that it is the right file, and write it again."
        )


def check_region_count(n_regions: int) -> None:
    if n_regions > MAX_REGIONS:
        raise InputError(
            f"it has {n_regions:,} regions, and the limit is {MAX_REGIONS:,}. Sum the lead field over the "
            "regions of an atlas, such as Schaefer-100."
        )


def check_datasets(file: h5py.File, limit_of: Callable[[str], int] = lambda name: MAX_MATRIX_VALUES) -> None:
    """Check the sizes that the file's datasets declare, and read none of them."""
    sizes = []

    def check(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            check_declared(name, item.shape, limit_of(name) // max(item.dtype.itemsize // 8, 1))
            sizes.append(math.prod(item.shape) * item.dtype.itemsize)

    file.visititems(check)
    if sum(sizes) > _SMALL_BYTES + _MAX_EXPANSION * file.id.get_filesize():
        raise InputError(
            f"it declares {sum(sizes) / 2**30:,.0f} GiB of data, over the limit of {_MAX_EXPANSION:,} times "
            "its own size. Write it again, with all of its arrays filled."
        )
