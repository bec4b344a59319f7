"""The file of a scan's states. They can be larger than memory, so they are written as they are found."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from meginv.storage import hdf5
from meginv.storage.atomic import replacing

KINDS = "filtered", "smoothed"
_TYPE = np.dtype("<f4")

Store = Callable[[str, int, np.ndarray], None]  # takes one of KINDS, the first row, and those rows' states


@contextmanager
def creating_states(path: Path, fields: dict[str, Any]) -> Iterator[Store]:
    """Write these fields, which include `samples` and `regions`, and yield a store for any thread."""
    shape, offsets, lock = (len(fields["samples"]), len(fields["regions"])), {}, threading.Lock()
    # HDF5 only reserves the room, since it copes badly with a disk that fills up under it.
    reserved = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    reserved.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    reserved.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    with replacing(path) as temporary, temporary.open("w+b") as stream:
        with h5py.File(stream, "w") as file:
            file.attrs.update(format="meginv-states", format_version=1)
            hdf5.write_fields(file, fields)
            for kind, part in product(KINDS, "pr"):
                offsets[kind, part] = file.create_dataset(
                    f"{kind}/{part}", shape, _TYPE, dcpl=reserved
                ).id.get_offset()

        def store(kind: str, row: int, states: np.ndarray) -> None:
            for part, half in zip("pr", np.split(states, 2, axis=1), strict=True):
                content = np.ascontiguousarray(half, _TYPE)
                with lock:  # all datasets share the stream's position
                    stream.seek(offsets[kind, part] + row * shape[1] * _TYPE.itemsize)
                    stream.write(content.data)

        yield store
