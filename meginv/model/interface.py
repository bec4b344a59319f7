"""What the time-domain estimators need of a model x' = f(x; params), and the named arrays that they pass.

Every `states` array has shape (n_windows, n_states), except in a `Sweep`. An "adjoint" is the gradient of the
loss with respect to the quantity that it is named after, and has that quantity's shape.
"""

import ctypes
import math
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

Arrays = dict[str, np.ndarray]

_CACHE_LINE = 64  # bytes
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # glibc's numbers for these settings
_buffers = threading.local()


@dataclass
class Jacobians:
    """One Jacobian F = df/dx for each window. Arrays begin with an axis of windows."""

    carry: Callable[[np.ndarray], np.ndarray]  # gives F P F' as a new array, for a symmetric P
    rows_times: Callable[[np.ndarray], np.ndarray]  # gives rows @ F
    # Gives the states' adjoint and the parameters' gradient, if the adjoint of F is left' @ right.
    pull_back: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, Arrays]]


def dense_jacobians(F: np.ndarray, pull_back: Callable[[np.ndarray], tuple[np.ndarray, Arrays]]) -> Jacobians:
    """Wrap Jacobians that are stored in full. `pull_back` takes their adjoint."""
    return Jacobians(lambda P: F @ P @ F.mT, lambda rows: rows @ F, lambda a, b: pull_back(a.mT @ b))


class Dynamics(Protocol):
    """A model at given parameter values. It computes in the precision of those values."""

    def step(self, states: np.ndarray) -> tuple[np.ndarray, Any]:
        """Give f(states) as a new array, and a memo of whatever the derivatives below can reuse."""

    def pull_back(self, states: np.ndarray, memo: Any, adjoint: np.ndarray) -> tuple[np.ndarray, Arrays]:
        """From the adjoint of f(states), give that of the states, and the parameters' summed gradient."""

    def jacobians(self, states: np.ndarray, memo: Any) -> Jacobians:
        """Give the Jacobian at each of the states."""

    def mean_jacobian(self, states: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], Arrays]]:
        """Give the mean Jacobian of the states, and the map from its adjoint to the parameters' gradient."""


Model = Callable[[Arrays], Dynamics]


class Sweep:
    """Steps many windows, and back again. Arrays have shape (n_states, n_windows).

    This one serves any model. A model's own `sweep(n_steps, n_windows)` may give a quicker one.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics, self._memos, self._gradient = dynamics, list[Any](), Arrays()

    def step(self, states: np.ndarray, out: np.ndarray) -> None:
        """Write f(states) to `out`."""
        out.T[...], memo = self._dynamics.step(states.T)
        self._memos.append(memo)

    def pull_back(self, states: np.ndarray, adjoint: np.ndarray) -> None:
        """Turn the adjoint of f(states) into that of the states, in place, for the latest step left."""
        adjoint.T[...], gradient = self._dynamics.pull_back(states.T, self._memos.pop(), adjoint.T)
        accumulate(self._gradient, gradient)

    def gradient(self) -> Arrays:
        """Give the parameters' gradient, summed over the calls of `pull_back`."""
        return self._gradient


class Layout:
    """Lays named arrays, of the shapes that these have, end to end in one vector."""

    def __init__(self, like: Arrays) -> None:
        self._places, self.size = {}, 0
        for name, value in like.items():
            self._places[name] = slice(self.size, self.size + value.size), value.shape
            self.size += value.size

    def split(self, vectors: np.ndarray) -> Arrays:
        """Give a view of each array in a vector, or in each row of a matrix."""
        return {
            name: vectors[..., place].reshape(vectors.shape[:-1] + shape)
            for name, (place, shape) in self._places.items()
        }

    def join(self, parts: Arrays) -> np.ndarray:
        """Give one vector. Parts are broadcast to their shapes, and missing ones are zero."""
        vector = np.zeros(self.size)
        views = self.split(vector)
        for name, part in parts.items():
            views[name][...] = part
        return vector


def flatten(arrays: Arrays) -> np.ndarray:
    """Give all the values as one vector, in the dictionary's order and each in row order."""
    return Layout(arrays).join(arrays)


def cast(arrays: Arrays, dtype: Any) -> Arrays:
    """Give the arrays in this precision."""
    return {name: np.asarray(value, dtype) for name, value in arrays.items()}


def accumulate(total: Arrays, part: Arrays) -> None:
    """Add `part` to `total` in place. `total` may take over the arrays of `part`."""
    for name, value in part.items():
        if name in total:
            total[name] += value
        else:
            total[name] = value


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Give zeros that begin on a cache line, where vector instructions are fastest."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    return raw[-raw.ctypes.data % _CACHE_LINE :][:size].view(dtype).reshape(shape)


def reused(name: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Lend an array until this thread next asks for the same name. Fresh memory is slow to touch."""
    size, kept = math.prod(shape) * dtype.itemsize, vars(_buffers)
    if name not in kept or len(kept[name]) < size:
        kept[name] = aligned_zeros((size,), np.dtype(np.uint8))
    return kept[name][:size].view(dtype).reshape(shape)


def keep_freed_memory() -> None:
    """Stop glibc from returning memory only to fault it in again, which on Dask's workers doubles a fit."""
    with suppress(AttributeError, TypeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2**25)
        mallopt(_M_TRIM_THRESHOLD, 2**28)
