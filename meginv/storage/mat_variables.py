"""The matrices and lists of names in a MATLAB file of any version."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from meginv.errors import InputError
from meginv.storage.hdf5 import open_to_read
from meginv.storage.limits import check_datasets, check_declared

Names = tuple[str, ...]


def read_variables(path: Path) -> dict[str, np.ndarray | Names]:
    return _hdf5_variables(path) if h5py.is_hdf5(path) else _classic_variables(path)


def _classic_variables(path: Path) -> dict[str, np.ndarray | Names]:
    from scipy import io, sparse

    variables: dict[str, np.ndarray | Names] = {}
    for name, shape, _ in io.whosmat(path):
        check_declared(name, shape)
    pending = [item for item in io.loadmat(path).items() if not item[0].startswith("__")]
    for name, value in pending:
        check_declared(name, value.shape)
        value = value.toarray() if sparse.issparse(value) else value
        if isinstance(value, io.matlab.MatlabOpaque):
            raise _unreadable_object()
        if value.dtype.names and value.size == 1:
            pending += [(field, value[field].item()) for field in value.dtype.names]
        elif value.dtype.kind in "UO":
            variables[name] = tuple("".join(map(str, np.ravel(cell))).strip() for cell in value.ravel())
        elif value.dtype.kind in "biuf":
            variables[name] = value
    return variables


def _hdf5_variables(path: Path) -> dict[str, np.ndarray | Names]:
    """Version 7.3 files, whose arrays are stored transposed."""
    variables: dict[str, np.ndarray | Names] = {}
    with open_to_read(path) as file:
        check_datasets(file)
        pending = [item for item in file.items() if not item[0].startswith("#")]
        for name, item in pending:
            kind = np.bytes_(item.attrs.get("MATLAB_class", b""))
            if "MATLAB_object_decode" in item.attrs:
                raise _unreadable_object()
            if "MATLAB_sparse" in item.attrs:
                variables[name] = _dense(item)
            elif isinstance(item, h5py.Group):
                pending += item.items()
            elif kind == b"cell":
                variables[name] = tuple(_characters(file[cell][()]) for cell in item[()].ravel())
            elif kind == b"char":
                variables[name] = tuple(_characters(row) for row in item[()].T)
            else:
                variables[name] = np.atleast_2d(item[()]).T
    return variables


def _dense(group: h5py.Group) -> np.ndarray:
    starts = group["jc"][()].astype(int)
    shape = int(np.asarray(group.attrs["MATLAB_sparse"]).item()), len(starts) - 1
    check_declared(group.name, shape)
    values = np.zeros(shape)
    if "data" in group:
        values[group["ir"][()], np.repeat(np.arange(len(starts) - 1), np.diff(starts))] = group["data"][()]
    return values


def _characters(codes: Any) -> str:
    return "".join(map(chr, np.ravel(codes))).strip()


def _unreadable_object() -> InputError:
    return InputError(
        "it holds a table or string array, which only MATLAB can read. Save the mask as a plain matrix, "
        "and any names as `cellstr(names)`."
    )
