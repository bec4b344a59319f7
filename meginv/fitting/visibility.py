"""What the sensors can see of the weights."""

from collections.abc import Sequence

import numpy as np


def visible_projector(H: Sequence[np.ndarray]) -> np.ndarray:
    """Projects on the patterns of activity that the scans see at least as well as one sees its weakest."""
    rows = np.vstack([part / np.linalg.norm(part, 2) for part in H])
    _, values, directions = np.linalg.svd(rows, full_matrices=False)
    weakest = min(1 / np.linalg.cond(part) for part in H)
    seen = directions[values > max(0.999 * weakest, 1e-8)]
    return seen.T @ seen


def visibility(H: Sequence[np.ndarray]) -> np.ndarray:
    """The share of each weight that survives in P W P, for that projector P."""
    seen = np.diag(visible_projector(H)).clip(0, 1)
    return np.outer(seen, seen)


def share_from_data(departure: np.ndarray, variances: np.ndarray, projector: np.ndarray) -> float:
    """Of the visible weights' variance, the share that the data explain.

    `departure` is the posterior mean less the prior's, and `variances` are the weights' under the prior and
    the posterior. The whole is the prior's variance, or the departure's and the posterior's if that is less.
    """
    seen, explained = np.diag(projector), np.sum((projector @ departure @ projector) ** 2)
    before, after = seen @ variances @ seen
    return float(explained / (min(max(before, explained), explained + after) + 1e-300))
