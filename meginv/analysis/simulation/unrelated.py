"""Scans of a brain that has the dynamics of a fit and none of its wiring, seen through the fit's own head."""

from dataclasses import replace

import numpy as np

from meginv.analysis.results.values import WEIGHTS, connection_values, weights_hash
from meginv.analysis.simulation.from_fit import stored_lengths
from meginv.analysis.simulation.scan import simulate_scan
from meginv.fitting.cautions import recorded_number
from meginv.fitting.stored_model import fitted_scans
from meginv.model.interface import Arrays
from meginv.model.known_networks import Network, simulate_states
from meginv.storage.fit import Fit
from meginv.storage.scan import Scan

_SHARES_OF_A_DRAW = (1, 0.7, 0.5, 0.35, 0.25, 0.12)
_MOST_GROWTH = 1.25


def fitted_mask(fit: Fit) -> np.ndarray | None:
    """The connections that the fit was allowed, if it was given a mask."""
    if not fit.settings.get("mask"):
        return None
    return (fit.params["Wp"] != 0) | (fit.params["Wr"] != 0)


def unrelated_network(fit: Fit, rng: np.random.Generator) -> Network:
    """The fit's network with its regions in a random order, which leaves its dynamics as they are."""
    n, mask = len(fit.regions), fitted_mask(fit)
    between = ~np.eye(n, dtype=bool)
    allowed = between if mask is None else between & mask
    drawn = _with_hidden_strength(fit, allowed, rng)
    order = rng.permutation(n)
    states = np.r_[order, n + order]
    params = {name: value[order if len(value) == n else states] for name, value in drawn.items()}
    moves = rng.permutation(allowed.sum())
    for name in WEIGHTS:
        params[name] = params[name][:, order]
        if mask is not None:  # every brain that is fitted under a mask shares it, so weights move within it
            params[name][between] = 0
            params[name][allowed] = drawn[name][allowed][moves]
    return Network(params, fit.Q[np.ix_(states, states)])


def _with_hidden_strength(fit: Fit, allowed: np.ndarray, rng: np.random.Generator) -> Arrays:
    """Weights drawn from their uncertainty, as far as the network's activity stays what it was.

    A fit shrinks the weights that its sensors cannot see, and shuffling would bring those into view too weak.
    But a whole draw can tip a nearly unstable network into a large oscillation that the data never had.
    """
    values = connection_values(fit)
    errors = {name: values.get(f"{name}_sd", 0) * rng.standard_normal(allowed.shape) for name in WEIGHTS}
    largest = _MOST_GROWTH * _size(_activity(fit.params, fit.Q, fit.delays))
    for share in _SHARES_OF_A_DRAW:
        params = fit.params | {name: values[name] + share * errors[name] * allowed for name in WEIGHTS}
        if _size(_activity(params, fit.Q, fit.delays)) <= largest:
            return params
    return fit.params


def _activity(params: Arrays, Q: np.ndarray, delays: np.ndarray | None) -> np.ndarray:
    """A sample of the excitatory states, shape (n_samples, n_regions)."""
    return simulate_states(params, Q, 4, 1000, seed=0, delays=delays).reshape(-1, len(Q))[:, : len(Q) // 2]


def _size(samples: np.ndarray) -> float:
    return float(np.sqrt(np.mean(samples**2)))


def unrelated_scans(fit: Fit, draw: int) -> list[Scan]:
    """One unrelated network, measured with the H, surroundings and length of each fitted scan."""
    rng = np.random.default_rng([draw, int(weights_hash(fit), 16)])
    params, Q = unrelated_network(fit, rng)
    first, heads = np.array(stored_lengths(fit)), fitted_scans(fit)
    # Of a joint fit's further scans, format version 1 stores only the total length.
    n_samples = (recorded_number(fit.quality, "seconds_of_data") or 0) * fit.sfreq
    further = np.rint((n_samples / first.sum() - 1) / max(len(heads) - 1, 1) * first).astype(int).clip(1)
    all_lengths = [
        head.fields.get("segment_lengths", further if k else first) for k, head in enumerate(heads)
    ]
    noise_was_given = "Q" in fit.settings.get("fixed", ()) or fit.settings.get("recipe") == "paper"
    # H is known only up to a factor. This one leaves the signal as far above the noise as it was.
    before, after = _activity(fit.params, fit.Q, fit.delays), _activity(params, Q, fit.delays)
    return [
        replace(
            simulate_scan(
                params,
                Q,
                seconds=0,
                seed=int(rng.integers(2**63)),
                H=(H := head.measurement.H) * _size(before @ H.T) / _size(after @ H.T),
                R=head.measurement.R,
                sfreq=fit.sfreq,
                segment_lengths=lengths.tolist(),
                subject=f"{fit.subject}-null",
                scan=f"{fit.scan}-draw{draw}",
                regions=fit.regions,
                delays=fit.delays,
                surroundings=head.measurement,
            ),
            Q=Q if noise_was_given else None,
            positions=fit.positions,
            **head.stated_filters(fit.sfreq),
        )
        for head, lengths in zip(heads, all_lengths, strict=True)
    ]
