"""What the spectral estimator is given: the scans, the values that it fits, and their priors.

| Value         | Shape                       | Meaning                                                 |
|---------------|-----------------------------|---------------------------------------------------------|
| `sources`     | (n_rows, n_modes)           | Each `Row` as a map, about `Problem.centre`             |
| `weights`     | (2, n, n)                   | Wp and Wr between regions, times the slope of tanh      |
| `flow`        | (2, n)                      | A map in which high regions drive low ones              |
| `common`      | (3,)                        | The mean of Wp and of Wr, and the logit of beta's input |
| `head K`      | (n_movements + 1,)          | Scan K's movement of the head, and its log power        |
| `mixing K`    | (m, m)                      | A real mixing of its sensors, less the identity         |
| `background K`| (n_backgrounds, m, m)       | The roots of its backgrounds' covariances               |
| `leakage K`   | (n_shapes, m, m)            | Real mixings that follow the shapes of the rhythms      |
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from meginv.estimation.solvers import whiteners
from meginv.estimation.threads import Mapper
from meginv.model.interface import Arrays


def log_determinants(whitener: np.ndarray) -> np.ndarray:
    """Give the log determinant of each matrix in a stack, from its whitener."""
    return -2 * np.log(np.einsum("fii->fi", whitener).real.astype(float)).sum(1)


def adjoint_of(matrices: np.ndarray) -> np.ndarray:
    """Give the conjugate transpose of each matrix."""
    return matrices.conj().mT if np.iscomplexobj(matrices) else matrices.mT


@dataclass(frozen=True, eq=False)
class Normal:
    """A normal prior with independent entries. A variance of zero holds one where it is."""

    variance: np.ndarray
    centre: np.ndarray | float = 0.0

    @property
    def free(self) -> np.ndarray:
        """Mark the entries that are fitted."""
        return self.variance > 0

    def penalty(self, value: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the prior's negative logarithm, and its gradient."""
        pull = (value - self.centre) * self.free / (self.variance + ~self.free)
        return float(np.vdot(pull, value - self.centre)) / 2, pull


@dataclass(frozen=True, eq=False)
class FewPatterns:
    """A prior on roots of covariances: normal while a pattern is small, and nearly flat once `large`."""

    sd: float
    large: float
    free: np.ndarray  # (n_backgrounds, 1, 1)

    def penalty(self, value: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the prior's negative logarithm, and its gradient."""
        roots = (value * self.free / self.large).astype(np.float32)
        whitener = whiteners(np.eye(roots.shape[1], dtype=np.float32) + roots.mT @ roots)
        size = log_determinants(whitener).sum() * self.large**2 / self.sd**2 / 2
        return float(size), roots @ (whitener.mT @ whitener) * (self.large / self.sd**2)


@dataclass(frozen=True, eq=False)
class SeenScan:
    """One scan's cross-spectra and lead field. Sensors are whitened, and frequencies are in Hz."""

    patterns: np.ndarray  # (n, n_parts, m): each region's lead field, then the contrasts between its parts
    motion: np.ndarray  # (6 or 0, n, m): the change of the lead field as the head moves
    frequencies: np.ndarray  # of the bands
    data: np.ndarray  # (n_bands, m, m)
    counts: np.ndarray  # of independent values in each band
    gain: np.ndarray  # of a known filter, on the power in each band
    grid: np.ndarray  # the frequencies at which the model is computed
    smoothing: np.ndarray  # (n_bands, n_grid): how the taper and the bands blur a spectrum


def beta_input(values: Arrays) -> float:
    """Give the input that beta takes, as a share of alpha's. With more it could act as any filter."""
    return float(expit(values["common"][2])) if "common" in values else 1.0


@dataclass(eq=False)
class Wiring:
    """What the network needs beside its values."""

    spread: np.ndarray  # (2, n, n): what a `common` mean or a difference of `flow` of 1 adds to each weight
    flow_root: np.ndarray  # (n, n): makes a smooth map of independent values
    phases: list[np.ndarray]  # of the delays, for each scan: (n_bands, n, n)
    leakage_shapes: list[np.ndarray]  # for each scan: (n_shapes, n_bands)

    def weights(self, values: Arrays) -> np.ndarray:
        """Give the whole weights, with their common mean and their flow, shape (2, n, n)."""
        flow, mean = values["flow"] @ self.flow_root, values["common"][:2, None, None]
        return values["weights"] + self.spread * (mean + flow[:, None] - flow[..., None])

    def pull_back(self, by_weights: np.ndarray, by_beta_input: float) -> Arrays:
        """Give the gradient of the network's values, from the adjoints of the weights and beta's input."""
        spread = by_weights * self.spread
        return {
            "weights": by_weights,
            "flow": (spread.sum(1) - spread.sum(2)) @ self.flow_root.T,
            "common": np.r_[spread.sum((1, 2)), by_beta_input],
        }


@dataclass(eq=False)
class Problem:
    """The scans, and the values that are fitted to them. Those that have no prior are held."""

    scans: list[SeenScan]
    sfreq: float
    peak: float  # Hz, of the person's alpha
    centre: np.ndarray  # (n_rows, n)
    modes: np.ndarray  # (n, n_modes)
    values: Arrays
    priors: dict[str, Normal | FewPatterns]
    dispersion: float = 1.0  # the data count this many times less, for what the model cannot account for
    wiring: Wiring | None = None  # without it the regions are not connected
    mapper: Mapper = map

    def rows(self, values: Arrays | None = None) -> np.ndarray:
        """Give each `Row` of the sources in each region, shape (n_rows, n)."""
        return self.centre + (values or self.values)["sources"] @ self.modes.T

    def variances(self, name: str) -> np.ndarray:
        """Give the variances of a value's normal prior."""
        prior = self.priors[name]
        assert isinstance(prior, Normal)
        return prior.variance

    def counts(self, scan: int) -> np.ndarray:
        """Give how many independent values each band of a scan counts for."""
        return self.scans[scan].counts / self.dispersion

    @property
    def n_values(self) -> float:
        """Count the independent values of all scans, bands and components."""
        return float(sum(self.counts(k).sum() * scan.data.shape[1] for k, scan in enumerate(self.scans)))
