"""Linear algebra across channels: rank, noise, and the reduction of H to a bounded condition number."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from meginv.errors import InputError
from meginv.reading.labels import bare_name

_NULL = 1e-11  # variance, relative to the largest, that single-precision rounding stays below


class Reduction(NamedTuple):
    """A reduced lead field: `projection @ leadfield` with unit RMS row norm, and singular values from 1."""

    projection: np.ndarray
    H: np.ndarray
    singular_values: np.ndarray


def reduce_rank(leadfield: np.ndarray, max_condition: float) -> Reduction:
    """Keep the orthonormal sensor patterns whose singular value is within `max_condition` of the largest."""
    patterns, values, _ = np.linalg.svd(leadfield, full_matrices=False)
    if not values[0] > 0:
        raise InputError("the lead field is zero. Check the sensor geometry and the projections.")
    projection = patterns[:, values >= values[0] / min(max_condition, 1e6)].T
    # A singular vector's sign is arbitrary; fixing it makes the result independent of the channel order.
    projection *= np.sign(projection[np.arange(len(projection)), np.abs(projection).argmax(axis=1)])[:, None]
    reduced = projection @ leadfield
    return Reduction(projection, reduced / np.sqrt(np.sum(reduced**2) / len(reduced)), values / values[0])


def projector_without(patterns: np.ndarray) -> np.ndarray:
    """Give the orthogonal projector that removes the columns of `patterns`."""
    lengths = np.linalg.norm(patterns, axis=0)
    if not lengths.any():
        return np.eye(len(patterns))
    basis = scipy.linalg.orth(patterns[:, lengths > 0] / lengths[lengths > 0], rcond=1e-5)
    return np.eye(len(patterns)) - basis @ basis.T


def rows_by_name(wanted: list[str], names: list[str]) -> np.ndarray:
    """Find each wanted channel among `names`, however other programs spell it, or give -1."""
    row_of = {bare_name(name): row for row, name in enumerate(names)}
    return np.array([row_of.get(bare_name(name), -1) for name in wanted])


def _noise_floor(covariance: np.ndarray, rank: int | None = None) -> float:
    """Give the median variance over the directions that hold any, which a few strong sources leave alone."""
    values = np.linalg.eigvalsh(covariance)[::-1][:rank]
    return float(np.median(values[values >= _NULL * values[0]]))


def type_weights(covariance: np.ndarray, kinds: np.ndarray, rank: int | None = None) -> np.ndarray:
    """Give each channel a factor, so that gradiometers get the noise level of the magnetometers."""
    weights = np.ones(len(kinds))
    is_mag, is_grad = kinds == "mag", kinds == "grad"
    if is_mag.any() and is_grad.any():
        floors = [_noise_floor(covariance[np.ix_(rows, rows)], rank) for rows in (is_mag, is_grad)]
        weights[is_grad] = np.sqrt(floors[0] / floors[1])
    return weights


def occupied_subspace(covariance: np.ndarray, n_independent: float, stated_rank: int | None) -> np.ndarray:
    """Give an orthonormal basis of the patterns that earlier cleaning has left in the data.

    Cleaning shows as a cliff in the eigenvalues, down to rounding error. Too few independent samples
    give a cliff as well, which says nothing about the channels and is ignored.
    """
    values, vectors = np.linalg.eigh(covariance)
    values, vectors = np.maximum(values[::-1], 1e-16 * values[-1]), vectors[:, ::-1]
    cliffs = np.flatnonzero((values[1:] < 1e-3 * values[:-1]) & (values[1:] < 1e-8 * values[0])) + 1
    # A handful of patterns is a noise-free simulation, or one huge artefact, rather than cleaning.
    cliffs = cliffs[(cliffs >= min(20, len(values) // 2)) & (cliffs < n_independent / 2)]
    rank = min([len(values), *cliffs[:1]])
    if stated_rank is not None and stated_rank < n_independent:
        rank = min(rank, stated_rank)
    return vectors[:, :rank] if rank < len(values) else np.eye(rank)


def unexplained_variance(covariance: np.ndarray, projection: np.ndarray, rank: int, n_times: int) -> float:
    """Estimate the sensor noise per direction, from what no region could have produced."""
    n_outside = rank - len(projection)
    smallest = 1e-10 * np.linalg.eigvalsh(covariance)[-1]
    if n_outside < 1:  # the regions reach every direction, so the weakest bounds the noise
        return max(np.linalg.eigvalsh(projection @ covariance @ projection.T)[0] / 2, smallest)
    outside = np.eye(len(covariance)) - projection.T @ projection
    values = np.linalg.eigvalsh(outside @ covariance @ outside)[-n_outside:]
    return float(max(np.median(values) if n_times > 10 * n_outside else values.mean(), smallest))
