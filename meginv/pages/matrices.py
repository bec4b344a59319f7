"""Region-by-region matrices, drawn in order of network."""

from collections.abc import Mapping, Sequence

import numpy as np

from meginv.meshes.areas import regions_by_network
from meginv.pages.drawings import ColouredImage

MISSING = "#bbbbbb"


def without_diagonal(matrix: np.ndarray) -> np.ndarray:
    return np.where(np.eye(len(matrix), dtype=bool), np.nan, matrix)


def matrix_figure(
    matrix: np.ndarray,
    blocks: Mapping[str, np.ndarray],
    label: str,
    limits: tuple[float, float] | None,
    titles: tuple[str, str],
) -> ColouredImage:
    """Draw the rows and columns of each named block together. Without blocks they are numbered.

    By default the colours are centred on zero, and span 99 % of the entries.
    """
    if limits is None:
        size = np.abs(finite) if (finite := matrix[np.isfinite(matrix)]).any() else np.ones(1)
        reach = float(np.percentile(size, 99) or size.max())
        limits = -reach, reach
    n = len(matrix)
    order = np.concatenate(list(blocks.values())) if blocks else np.arange(n)
    sizes = np.array([len(own) for own in blocks.values()]) / n
    ticks = list(zip((sizes.cumsum() - sizes / 2).tolist(), blocks, strict=True))
    ticks = ticks or [((k - 0.5) / n, str(k)) for k in range(1, n + 1, -(-n // 8))]
    missing, rules = {MISSING: np.flatnonzero(~np.isfinite(matrix))}, sizes.cumsum()[:-1].tolist()
    cells, cmap = order[:, None] * n + order, "RdBu_r" if limits[0] < 0 else "viridis"
    return ColouredImage(
        cells, matrix.ravel(), missing, limits, cmap, label, ticks, ticks, None, rules, titles
    )


def connection_figure(
    matrix: np.ndarray, regions: Sequence[str], label: str, limits: tuple[float, float] | None = None
) -> ColouredImage:
    """Draw a matrix whose entry [i, j] is from region j to region i."""
    return matrix_figure(
        matrix, regions_by_network(regions), label, limits, ("Source region", "Target region")
    )


def network_figure(
    matrix: np.ndarray, names: Sequence[str], label: str, limits: tuple[float, float] | None = None
) -> ColouredImage:
    """Draw a matrix whose entry [i, j] is from network j to network i."""
    blocks = {name: np.array([k]) for k, name in enumerate(names)}
    return matrix_figure(matrix, blocks, label, limits, ("Source network", "Target network"))
