"""What is assumed about the E/I network's coordinates before the data are seen, for states of unit size.

Weights are shrunk toward their mean, and regions toward each other, by amounts that are learned.
"""

import numpy as np

from meginv.estimation.time_domain.parametrisation import Block
from meginv.fitting.visibility import visible_projector

# For each row of the local block: the spread of its pooled value, and the first and the most of a region's
# deviation. Rows come in pairs, excitatory then inhibitory, except for the last two.
_POOLED, _LOCAL, _MOST_LOCAL = np.array(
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
_COUPLING, _MOST_COUPLING = 1.0, 10.0  # divided by the number of regions
_ABOUT_START = 0.2  # times the first; a wider prior lets the weights of recordings wander
_MIX = 0.01  # divided by the root of the matrix's size
_LEAST_SHARE = 0.1  # of its first spread, that a block can shrink to
# Set on simulated networks: the prior is narrower along unseen patterns, but never closed.
_REACH_POWER, _LEAST_SEEN = 0.7, 0.25
_MAX_STEP = 0.45  # a longer one risks a filter that diverges


def coupling_block(
    start: np.ndarray,
    H: list[np.ndarray],
    mask: np.ndarray | None,
    kinds: np.ndarray | None,
    about_start: bool,
) -> Block:
    """With `about_start`, the prior keeps the weights near their start wherever the data leave them free."""
    n = start.shape[1]
    free = None if mask is None else np.tile(mask | np.eye(n, dtype=bool), (2, 1))
    start = start if free is None else start * free
    spread = np.full(2 * n, _COUPLING / n)
    if about_start:
        spread *= _ABOUT_START
        return Block(start, spread, start, 2, spread_limits=(spread, spread), free=free)
    return Block(
        start,
        spread,
        n_groups=2,
        learns_centre=True,
        spread_limits=(_LEAST_SHARE * spread, _MOST_COUPLING / n),
        free=free,
        pair_kinds=kinds if (n * n if free is None else free[:n].sum()) > n else None,
        reach=_reach(H) if free is None or free.all() else None,
    )


def _reach(H: list[np.ndarray]) -> np.ndarray:
    """Keeps what the sensors see, and the uniform pattern. The less they see, the more the rest is shrunk."""
    seen = visible_projector(H)
    n, rest = len(seen), 1 - seen.sum(1)
    seen += np.outer(rest, rest) / (rest @ rest + 1e-9)
    return seen + max(np.trace(seen) / n, _LEAST_SEEN) ** _REACH_POWER * (np.eye(n) - seen)


def local_block(deviations: np.ndarray) -> Block:
    spread = np.maximum(_LOCAL, deviations.std(1))
    return Block(
        deviations,
        spread,
        n_groups=len(deviations),
        spread_limits=(_LEAST_SHARE * spread, np.maximum(_MOST_LOCAL, spread)),
        max_step=_MAX_STEP,
        adds_to_diagonal="coupling",
    )


def pooled_block(means: np.ndarray, n_logs: int) -> Block:
    """The local parameters' means, followed by `n_logs` log factors."""
    start = np.r_[means, np.zeros(n_logs)][:, None]
    return Block(
        start, np.r_[_POOLED, np.ones(n_logs)], centre=start, max_step=_MAX_STEP, adds_to_diagonal="coupling"
    )


def mix_block(size: int) -> Block:
    """M, where the root of a noise covariance is its starting root times I + M."""
    spread = np.full(size, _MIX / np.sqrt(size))
    limits = _LEAST_SHARE * spread, np.inf
    return Block(
        np.zeros((size, size)), spread, n_groups=1, spread_limits=limits, max_step=_MAX_STEP, symmetric=True
    )
