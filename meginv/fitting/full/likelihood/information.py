"""The Fisher information of the coordinates, from the cross-spectrum of the linearised network.

Between two changes dS and dS' it is the sum over bands of count trace(S^-1 dS S^-1 dS'). For the few hundred
coordinates of regions and parts, and the single numbers, this is computed exactly. For each matrix of
coordinates it is taken as a Kronecker product: a step D changes the gradient by rows @ D @ columns.
"""

import numpy as np
from scipy.special import softmax

from meginv.fitting.full.coordinates import Coordinates
from meginv.fitting.full.likelihood.response import LinearNetwork, adjoint_of, at_frequencies
from meginv.fitting.full.likelihood.spectral import Prediction
from meginv.model.interface import Arrays


def exact_names(k: int) -> list[str]:
    """The coordinates of `exact_information`, in order, for scan k."""
    own = [f"{name}{k}" for name in ("motion", "sizes", "roll_off")]
    return ["regions", f"parts{k}", "asymmetry", "r_drive", "kernel", "slowness", "coupling", *own]


def kronecker_factors(terms: Arrays, name: str) -> tuple[np.ndarray, np.ndarray]:
    return terms[f"{name}/rows"], terms[f"{name}/columns"] / (terms[f"{name}/norm"] + 1e-300)


def _whitened(prediction: Prediction) -> tuple[np.ndarray, ...]:
    """The whitener of S, and after it T, the cross-spectrum of y with p, and G."""
    dtype = prediction.T.dtype
    whitener = (prediction.whitener * np.sqrt(prediction.gain)).astype(dtype)
    parts = prediction.T, prediction.with_states(), prediction.G.astype(dtype)
    return whitener, *(whitener @ part for part in parts)


def matrix_information(
    coordinates: Coordinates,
    values: Arrays,
    k: int,
    prediction: Prediction,
    spectra: np.ndarray,
    counts: np.ndarray,
) -> Arrays:
    """Terms of the Kronecker factors, which add up over bands."""
    dtype, u, leadfield = prediction.T.dtype, prediction.response.u, coordinates.leadfields[k]
    whitener, T, X, G = _whitened(prediction)
    # Of the states as inferred from the data, which holds even where the model's own resonance is far off.
    states = (
        adjoint_of(X) @ (prediction.whitener @ spectra @ adjoint_of(prediction.whitener)).astype(dtype) @ X
    ).real
    heard = _real_gram(np.concatenate([T, T * u[:, None]], axis=2))

    H_size = np.exp(values[f"sizes{k}"][2])
    basis = prediction.sensors.background.basis(prediction.angles).astype(dtype)
    past = G @ adjoint_of(prediction.mixing.astype(dtype))
    sizes = np.outer(leadfield.column_sizes, leadfield.column_sizes)
    factors = {
        "weights": (heard, states),
        f"error{k}": (_real_gram(whitener @ (H_size * leadfield.to_whitened).astype(dtype)), states * sizes),
        f"terms{k}": (
            _real_gram(G),
            _real_gram(np.concatenate([past * b[:, None, None] for b in basis.T.conj()], axis=2)),
        ),
    }
    terms = {"inputs": 2 * np.tensordot(counts, heard, 1)}
    for name, (rows, columns) in factors.items():
        row_sizes, column_sizes = counts * np.einsum("fii->f", rows), np.einsum("fii->f", columns)
        terms[f"{name}/rows"] = 2 * np.tensordot(counts * column_sizes, rows, 1)
        terms[f"{name}/columns"] = np.tensordot(row_sizes, columns, 1)
        terms[f"{name}/norm"] = np.array(row_sizes @ column_sizes)
    return terms


def exact_information(
    coordinates: Coordinates,
    values: Arrays,
    network: LinearNetwork,
    k: int,
    prediction: Prediction,
    counts: np.ndarray,
) -> np.ndarray:
    """Of the coordinates `exact_names(k)`. It adds up over bands."""
    dtype, u, leadfield = prediction.T.dtype, prediction.response.u, coordinates.leadfields[k]
    (whitener, T, X, G), H_size = _whitened(prediction), np.exp(values[f"sizes{k}"][2])
    # A loop coordinate changes the diagonal of M, and u, which carries both Wr and r's noise.
    kept_p, inhibition, excitation, kept_r = coordinates.loop_derivatives(values)[:3, :4, None].swapaxes(0, 1)
    through_r = X @ adjoint_of(prediction.response.Wr) + whitener @ prediction.TQ_r
    changes = np.conj([kept_p + u * excitation, (u * kept_r - inhibition) / prediction.response.leak])
    loops = [
        X * direct[:, None] + through_r * of_u[:, None]
        for direct, of_u in zip(*changes.astype(dtype), strict=True)
    ]
    by_region = [(T, loops[0]), (T, loops[1]), (T, whitener @ prediction.TQ * ~coordinates.held["Q"])]
    by_region += [(whitener @ (H_size * part).astype(dtype), X) for part in leadfield.parts]

    T_r, free_Q = T * u[:, None], ~coordinates.held["Q"]
    drive, ratio = coordinates.drive_terms(values), float(np.exp(2 * values["r_drive"][0]))
    kernels = ((drive - softmax(values["kernel"])[:, None, None] * drive.sum(0)) * free_Q).astype(dtype)
    lag_change = np.tile(coordinates.lags(values)[1], (2, 1)).astype(network.taps.dtype)
    Wp, Wr = at_frequencies(prediction.response.phases, network.taps_per_lag() * lag_change)
    patterns = at_frequencies(
        prediction.response.phases, network.shares * coordinates.pattern.astype(network.taps.dtype)
    )
    sensors, background = prediction.sensors, G @ adjoint_of(G)
    single = [
        _both_ways(T, loops[2]),
        _both_ways(T_r, whitener @ prediction.TQ_r) * free_Q,
        *(T @ kernel @ adjoint_of(T) + ratio * (T_r @ kernel @ adjoint_of(T_r)) for kernel in kernels),
        _both_ways(T @ Wp + T_r @ Wr, X),
        *(_both_ways(side @ pattern, X) for side, pattern in zip((T, T_r), patterns, strict=True)),
        *(_both_ways(whitener @ (H_size * motion).astype(dtype), X) for motion in leadfield.motion),
        whitener @ sensors.R @ adjoint_of(whitener) * ~coordinates.held["R"],
        background,
        _both_ways(whitener @ sensors.H, X),
        -sensors.background.log_angles(prediction.angles)[:, None, None] * background,
        *(
            shape[:, None, None] * np.eye(len(sensors.H))
            for shape in sensors.roll_off_basis(prediction.angles).T
        ),
    ]
    return _exact(by_region, np.array(single, dtype), counts)


def _real_gram(matrices: np.ndarray) -> np.ndarray:
    stacked = np.concatenate([matrices.real, matrices.imag], axis=1)
    return stacked.mT @ stacked


def _both_ways(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    product = left @ adjoint_of(right)
    return product + adjoint_of(product)


def _exact(
    by_region: list[tuple[np.ndarray, np.ndarray]], single: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Column i of each pair (a, b) in `by_region` changes the whitened S by a_i b_i* + b_i a_i*."""
    n, counts = by_region[0][0].shape[2], counts.astype(single.real.dtype)
    ends = n * np.arange(len(by_region) + 1)
    result = np.zeros((ends[-1] + len(single),) * 2)
    grams: dict[tuple[int, int], np.ndarray] = {}
    adjoints = {id(part): adjoint_of(part) for pair in by_region for part in pair}

    def gram(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """As real and imaginary parts side by side, shape (n_bands, 2 n n)."""
        if (key := (id(left), id(right))) not in grams:
            grams[key] = (adjoints[id(left)] @ right).reshape(len(counts), -1).view(counts.dtype)
        return grams[key]

    flat_single = np.ascontiguousarray(single.swapaxes(0, 1)).reshape(len(counts), -1, single.shape[-1])
    changed = {id(right): right for _, right in by_region}
    changed = {key: (flat_single @ right).view(counts.dtype) for key, right in changed.items()}
    for row, (a, b) in enumerate(by_region):
        for column, (c, d) in enumerate(by_region[: row + 1]):
            total = 2 * (counts @ (gram(a, c) * gram(b, d)) + counts @ (gram(a, d) * gram(b, c)))
            block = (total[::2] + total[1::2]).reshape(n, n)
            result[ends[row] : ends[row + 1], ends[column] : ends[column + 1]] = block
        weighted = (a * counts[:, None, None]).view(counts.dtype)
        total = np.einsum("fkmi,fmi->ki", changed[id(b)].reshape(len(a), len(single), -1, 2 * n), weighted)
        result[ends[-1] :, ends[row] : ends[row + 1]] = 2 * (total[:, ::2] + total[:, 1::2])
    flat = (single * np.sqrt(counts)[:, None, None]).reshape(len(single), -1)
    result[ends[-1] :, ends[-1] :] = (flat @ adjoint_of(flat)).real
    return np.tril(result) + np.tril(result, -1).T
