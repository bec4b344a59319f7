"""Coordinates in which the E/I network and its noise are easy to optimise, and the priors on them.

Weights are shrunk toward their mean, and regions toward each other, by amounts that are learned.

Each local parameter is a value pooled over regions plus a region's own deviation, whose spread is learned.
J and s are positive and decay lies in (0, 1), which also settles the sign of each inhibitory state.
Weights are multiplied by the typical size of the activation that they carry, so that changing the gain
bends the activation without changing the strength of its connections. The inhibitory noise has one size
for all regions, which settles the scale of each inhibitory state relative to the others.
"""

import numpy as np

from meginv.estimation.riccati import symmetric
from meginv.estimation.time_domain.parametrisation import Block, System
from meginv.fitting.checks import visible_projector
from meginv.model.ei_network import EINetwork
from meginv.model.interface import Arrays, Model
from meginv.model.model import symmetric_root

# For each row of the local block: the spread of its pooled value, and the first and the most of a region's
# deviation. Rows come in pairs, excitatory then inhibitory, except for the last two.
_POOLED_SPREAD, _LOCAL_SPREAD, _MOST_LOCAL_SPREAD = np.array(
    [
        *2 * [(0.5, 0.003, 0.1)],  # self-excitation
        *2 * [(1, 0.02, 0.4)],  # log J
        *2 * [(1, 0.01, 0.3)],  # logit of the decay
        *2 * [(1, 0.01, 0.05)],  # log s
        *2 * [(0.3, 0.005, 0.2)],  # c
        (1, 0.01, 0.5),  # log sd of the excitatory noise
        (0.001, 0.01, 0.1),  # the share of it that reaches the inhibitory state
    ]
).T
_COUPLING_SPREAD, _MOST_COUPLING_SPREAD = 1.0, 10.0  # divided by the number of regions
_SHARE_ABOUT_START = 0.2  # of the first; a wider prior lets the weights of recordings wander
_MIX_SPREAD = 0.01  # divided by the root of the matrix's size
_LEAST_SHARE = 0.1  # of its first spread, that a block can shrink to
# Set on simulated networks: the prior is narrower along unseen patterns, but never closed.
_REACH_POWER, _LEAST_SEEN = 0.7, 0.25
_MAX_STEP = 0.45  # a longer one risks a filter that diverges

# The pairs of rows in the local block, as above.
_SELF, _LOG_J, _LOGIT_DECAY, _LOG_S, _C, _NOISE = (slice(row, row + 2) for row in range(0, 12, 2))
_N_LOCAL = 12  # numbers that each region has to itself


def coupling_block(
    start: np.ndarray,
    H: list[np.ndarray],
    mask: np.ndarray | None,
    kinds: np.ndarray | None,
    about_start: bool,
) -> Block:
    """Give the block of weights. With `about_start`, its prior keeps them near where they start."""
    n = start.shape[1]
    free = None if mask is None else np.tile(mask | np.eye(n, dtype=bool), (2, 1))
    start = start if free is None else start * free
    spread = np.full(2 * n, _COUPLING_SPREAD / n)
    if about_start:
        spread *= _SHARE_ABOUT_START
        return Block(start, spread, start, 2, spread_limits=(spread, spread), free=free)
    return Block(
        start,
        spread,
        n_groups=2,
        learns_centre=True,
        spread_limits=(_LEAST_SHARE * spread, _MOST_COUPLING_SPREAD / n),
        free=free,
        pair_kinds=kinds if (n * n if free is None else free[:n].sum()) > n else None,
        reach=_reach(H) if free is None or free.all() else None,
    )


def _reach(H: list[np.ndarray]) -> np.ndarray:
    """Give a matrix that keeps what the sensors see and the uniform pattern, and shrinks the rest."""
    seen = visible_projector(H)
    n, rest = len(seen), 1 - seen.sum(1)
    seen += np.outer(rest, rest) / (rest @ rest + 1e-9)
    return seen + max(np.trace(seen) / n, _LEAST_SEEN) ** _REACH_POWER * (np.eye(n) - seen)


def local_block(deviations: np.ndarray) -> Block:
    """Give the block of each region's deviations from the pooled local parameters."""
    spread = np.maximum(_LOCAL_SPREAD, deviations.std(1))
    return Block(
        deviations,
        spread,
        n_groups=len(deviations),
        spread_limits=(_LEAST_SHARE * spread, np.maximum(_MOST_LOCAL_SPREAD, spread)),
        max_step=_MAX_STEP,
        adds_to_diagonal="coupling",
    )


def pooled_block(means: np.ndarray, n_logs: int) -> Block:
    """Give the block of the local parameters' means, followed by `n_logs` log factors."""
    start, spread = np.r_[means, np.zeros(n_logs)][:, None], np.r_[_POOLED_SPREAD, np.ones(n_logs)]
    return Block(start, spread, centre=start, max_step=_MAX_STEP, adds_to_diagonal="coupling")


def mix_block(size: int) -> Block:
    """Give the block M, where the root of a noise covariance is its starting root times I + M."""
    spread = np.full(size, _MIX_SPREAD / np.sqrt(size))
    start, limits = np.zeros((size, size)), (_LEAST_SHARE * spread, np.inf)
    return Block(start, spread, n_groups=1, spread_limits=limits, max_step=_MAX_STEP, symmetric=True)


def activation_size(s: np.ndarray) -> np.ndarray:
    """Give about how large tanh(s x) is, for states x of unit size."""
    return s / np.sqrt(1 + s * s)


class EIParametrisation:
    """Implements `Parametrisation`.

    `held` marks, for any of the network's parameters, the entries that keep their value in `start`.
    It may also hold "Q" and "R". `mask` is False where two regions are not connected.
    """

    def __init__(
        self,
        start: System,
        held: Arrays,
        mask: np.ndarray | None,
        pair_kinds: np.ndarray | None,
        about_start: bool = False,
    ) -> None:
        self.model: Model = EINetwork
        if mask is not None and "W" in held:
            # The block keeps masked weights at zero. The curvature is still estimated from their gradient.
            held = held | {"W": held["W"] & np.tile(mask | np.eye(len(mask), dtype=bool), (2, 1))}
        self._start, self._held = start, held
        params, n = start.params, start.params["W"].shape[1]
        self._diagonals = np.arange(2 * n), np.arange(2 * n) % n
        self._R_roots = [symmetric_root(R) for R in start.R]
        size_p, size_r = activation_size(params["s"]).reshape(2, n)
        sd = np.sqrt(np.diag(start.Q))
        self._first_sd_r = sd[n:, None]
        correlation = start.Q / np.outer(sd, sd)
        share = np.diag(correlation[n:, :n])
        self._root_p = symmetric_root(correlation[:n, :n])
        self._root_r = symmetric_root(correlation[n:, n:] - np.outer(share, share) * correlation[:n, :n])

        coupling = params["W"] * size_p
        local = np.r_[
            coupling[self._diagonals],
            np.log(np.maximum(params["J"] * np.tile(size_r, 2), 1e-4)),
            2 * np.arctanh(2 * params["decay"].clip(1e-3, 1 - 1e-3) - 1),
            np.log(params["s"]),
            params["c"],
            np.log(sd[:n]),
            share,
        ].reshape(_N_LOCAL, n)
        coupling[self._diagonals] = 0
        means = local.mean(1)
        self.blocks = {
            "coupling": coupling_block(coupling, start.H, mask, pair_kinds, about_start),
            "local": local_block(local - means[:, None]),
            # Each recording adds the log size of its noise and its log gain; the inhibitory noise comes last.
            "pooled": pooled_block(means, 2 * len(start.R) + 1),
        }
        if "Q" not in held:
            self.blocks |= {"mix_p": mix_block(n), "mix_r": mix_block(n)}
        if "R" not in held:
            self.blocks |= {f"mix_R{k}": mix_block(len(R)) for k, R in enumerate(start.R)}
        between = np.tile(~np.eye(n, dtype=bool) & (True if mask is None else mask), (2, 1))
        pooled = np.eye(len(self.blocks["pooled"].start))[:-1]
        self.coarse: list[Arrays] = [{"pooled": row[:, None]} for row in pooled]
        for half in np.repeat(np.eye(2), n, axis=1):
            uniform = half[:, None] * between
            self.coarse.append({"coupling": uniform * n / max(uniform.sum(), 1)})

    def params(self, values: Arrays) -> Arrays:
        """Give the network's parameters for one value of each block."""
        return {
            name: np.where(self._held[name], self._start.params[name], value) if name in self._held else value
            for name, value in self._network(values).items()
        }

    def system(self, values: Arrays) -> System:
        """Give the network and its noise for one value of each block."""
        Q = self._start.Q if "Q" in self._held else _square(self._Q_root(values))
        gains = [self._gain(values, k) for k in range(len(self._R_roots))]
        R = self._start.R
        if "R" not in self._held:
            R = [_square(self._R_root(values, k)) for k in range(len(R))]
        return System(
            self.params(values), Q, [gain * H for gain, H in zip(gains, self._start.H, strict=True)], R
        )

    def pull_back(self, values: Arrays, recording: int, gradient: Arrays) -> Arrays:
        """Turn the gradient that `SharedFilter` gives for one recording into that of each block."""
        params, local, n = self._network(values), _local(values), values["local"].shape[1]
        free = {name: gradient[name] * ~self._held.get(name, np.False_) for name in params}
        s, decay = params["s"], params["decay"]
        result = {"coupling": free["W"] / activation_size(s[:n]), "local": np.zeros_like(local)}
        log_J = free["J"] * params["J"]
        log_size = -np.r_[(free["W"] * params["W"]).sum(0), log_J[:n] + log_J[n:]]
        result["local"][: _NOISE.start] = np.r_[
            result["coupling"][self._diagonals],
            log_J,
            free["decay"] * decay * (1 - decay),
            free["s"] * s + log_size / (1 + s * s),
            free["c"],
        ].reshape(-1, n)

        result["pooled"] = pooled = np.zeros_like(values["pooled"])
        if "Q" not in self._held:
            root = self._Q_root(values)
            adjoint = 2 * gradient["Q"] @ root
            pooled[-1] = np.vdot(adjoint[n:], root[n:])
            shared = adjoint[n:, :n] * self._sd_r(values)
            log_sd, share = local[_NOISE, :, None]
            by_share = np.vecdot(shared, root[:n, :n] / np.exp(log_sd))
            result["local"][_NOISE] = np.vecdot(adjoint[:n], root[:n]), by_share
            result["mix_p"] = symmetric(self._root_p @ (np.exp(log_sd) * adjoint[:n, :n] + share * shared))
            result["mix_r"] = symmetric(self._root_r @ (self._sd_r(values) * adjoint[n:, n:]))

        pooled[:_N_LOCAL, 0] = result["local"].sum(1)
        row = _N_LOCAL + 2 * recording
        if "R" not in self._held:
            root = self._R_root(values, recording)
            adjoint = 2 * gradient["R"] @ root
            pooled[row] = np.vdot(adjoint, root)
            first_root = np.exp(values["pooled"][row]) * self._R_roots[recording]
            result[f"mix_R{recording}"] = symmetric(first_root @ adjoint)
        if recording:
            R = self._start.R[recording] if "R" in self._held else _square(root)
            pooled[row + 1] = gradient["log_gain"] - 2 * np.vdot(gradient["R"], R)
        return result

    def _network(self, values: Arrays) -> Arrays:
        local = _local(values)
        s = np.exp(local[_LOG_S])
        size_p, size_r = activation_size(s)
        coupling = values["coupling"].copy()
        coupling[self._diagonals] += local[_SELF].ravel()
        return {
            "W": coupling / size_p,
            "J": (np.exp(local[_LOG_J]) / size_r).ravel(),
            "decay": (1 + np.tanh(local[_LOGIT_DECAY].ravel() / 2)) / 2,
            "s": s.ravel(),
            "c": local[_C].ravel(),
        }

    def _Q_root(self, values: Arrays) -> np.ndarray:
        log_sd, share = _local(values)[_NOISE, :, None]
        identity, sd_r = np.eye(len(share)), self._sd_r(values)
        mix_p = self._root_p @ (identity + values["mix_p"])
        mix_r = self._root_r @ (identity + values["mix_r"])
        return np.block([[np.exp(log_sd) * mix_p, 0 * identity], [sd_r * share * mix_p, sd_r * mix_r]])

    def _sd_r(self, values: Arrays) -> np.ndarray:
        return self._first_sd_r * np.exp(values["pooled"][-1])

    def _R_root(self, values: Arrays, recording: int) -> np.ndarray:
        root, log_size = self._R_roots[recording], values["pooled"][_N_LOCAL + 2 * recording]
        return np.exp(log_size) * (root + root @ values[f"mix_R{recording}"])

    def _gain(self, values: Arrays, recording: int) -> float:
        """Give the factor on a recording's H. The first one's is 1, which defines the scale of the states."""
        return float(np.exp(values["pooled"][_N_LOCAL + 2 * recording + 1, 0])) if recording else 1.0


def _local(values: Arrays) -> np.ndarray:
    """Give each region's local parameters: the pooled values, plus its own deviations."""
    return values["local"] + values["pooled"][:_N_LOCAL]


def _square(root: np.ndarray) -> np.ndarray:
    """Give root @ root', kept safely positive definite."""
    covariance = root @ root.T
    covariance[np.diag_indices_from(covariance)] += 1e-9
    return covariance
