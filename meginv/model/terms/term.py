"""What every term of a model is: one array of parameters with a prior, and a step toward the cross-spectrum.

The terms of a list act in turn on one `Spectra`. Each returns a function that takes the derivative of the
loss back through it. For a complex array x, the adjoint a is such that the loss changes by Re sum(conj(a)
dx).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, Literal

import numpy as np

from meginv.model.anatomy import Anatomy

_TYPICAL_VALUES = 5000.0  # Fourier coefficients of each component in two minutes from 2 to 45 Hz


@dataclass(eq=False)
class Setting:
    """What the terms know of one scan. Sensors are whitened, and frequencies are in Hz."""

    H: np.ndarray  # (n_components, n_regions)
    parts: np.ndarray  # (n_parts - 1, n_components, n_regions): contrasts between the parts of each region
    motion: np.ndarray  # (6 or 0, n_components, n_regions)
    anatomy: Anatomy
    sfreq: float
    frequencies: np.ndarray  # of the bands
    data: np.ndarray  # their cross-spectra
    counts: np.ndarray  # of independent values in each
    filter_edges: tuple[float, float]  # 0 and infinity where no filter was found

    @property
    def angles(self) -> np.ndarray:
        return 2 * np.pi * self.frequencies / self.sfreq

    @property
    def prior_scale(self) -> float:
        """A prior whose width is multiplied by this counts as much against a long scan as against a short."""
        return float(np.sqrt(_TYPICAL_VALUES / self.counts.sum()))


@dataclass(eq=False)
class Spectra:
    """Arrays begin with an axis of frequencies, but for lead fields and `mixing`, or an axis of p and r."""

    angles: np.ndarray  # per sample
    H: np.ndarray
    parts: np.ndarray
    power: np.ndarray  # of each region without its inputs
    S: np.ndarray  # the sensors' cross-spectrum
    coupled: bool = False  # whether any term reads `response`
    response: np.ndarray | None = None  # of each region to an input to p, and to r
    drive: np.ndarray | None = None  # the main loops' response to their noise in p, and in r
    shared: np.ndarray | None = None  # the regions' cross-spectrum without inputs, off its diagonal
    phases: np.ndarray | None = None  # of each connection's delay
    exponent: float = 1.0  # of the background's pink noise
    # What the curvature needs. All are as they were before any filter's gain.
    patterns: list[np.ndarray] = field(default_factory=list)  # by which `power` reaches the sensors
    with_activity: np.ndarray | None = None  # the cross-spectrum of the sensors with the regions
    mixing: np.ndarray | None = None  # still to be applied to both of these
    brain: np.ndarray | None = None  # `S` before that mixing
    gain: np.ndarray | float = 1.0


PullBack = Callable[[Spectra], np.ndarray]


class Term:
    """By default its parameters are independent and normal about `centre`, and the fit begins there."""

    scope: ClassVar[Literal["person", "scan"]] = "scan"  # a joint fit shares a person's terms between scans
    centre: np.ndarray
    sd: np.ndarray | float

    def __init__(self, setting: Setting) -> None:
        self.setting = setting

    def start(self) -> np.ndarray:
        return self.centre

    def penalty(self, value: np.ndarray) -> tuple[float, np.ndarray]:
        """The prior's negative logarithm, and its gradient."""
        pull = (value - self.centre) / self.sd**2
        return float(np.vdot(pull, value - self.centre)) / 2, pull

    def apply(self, value: np.ndarray, spectra: Spectra) -> PullBack:
        """Change `spectra`. The result changes their adjoint likewise, and gives the gradient of `value`."""
        raise NotImplementedError

    def factors(self, value: np.ndarray, spectra: Spectra) -> tuple[np.ndarray, np.ndarray] | None:
        """For a matrix: U and V, such that a change D of it changes the finished S by U D V* + V D' U*."""
        return None


def adjoint_of(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().mT if np.iscomplexobj(matrices) else matrices.mT


def added(total: np.ndarray | None, part: np.ndarray) -> np.ndarray:
    return part if total is None else total + part


def mixed(spectra: Spectra, patterns: np.ndarray | None) -> np.ndarray:
    assert patterns is not None
    return patterns if spectra.mixing is None else spectra.mixing @ patterns
