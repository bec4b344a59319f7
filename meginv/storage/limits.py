"""The sizes that a file may declare. A small file can declare arrays that no machine could hold."""

import math
from collections.abc import Callable, Sequence

import h5py

from meginv.errors import InputError

MAX_REGIONS = 2000
MAX_SAMPLE_VALUES = 2**32  # samples times channels or components
MAX_MATRIX_VALUES = 2**26  # any other array; those of 2,000 regions and channels fit
_MAX_EXPANSION, _SMALL_BYTES = 2000, 2**30  # no compression of measured data comes near the first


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
    """Reads none of them."""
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
