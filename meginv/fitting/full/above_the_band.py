"""What a scan holds above the fitted band. It tells a fit nothing, but simulations and states need it."""

import numpy as np
import scipy.linalg

from meginv.model.interface import Arrays
from meginv.model.measurement import Measurement
from meginv.model.model import Model, on_grid
from meginv.spectra.bands import bands_between
from meginv.spectra.observed import Observed

_WIDEST = 1.5  # ratio of a band's edges
_NARROWEST = 1.05


def with_the_rest(fields: Arrays, model: Model, measurement: Measurement, observed: Observed) -> Arrays:
    """The background ends with the band. In a few wide bands above, it takes the data's patterns.

    Their size is left to the filter's gain. `measurement` is that of `fields`.
    """
    top, whitener = observed.usable.high / (observed.sfreq / 2), observed.whitener
    if _NARROWEST * top > 1:
        return fields
    edges = np.geomspace(top, 1, 1 + int(np.ceil(np.log(top) / -np.log(_WIDEST))))
    bands, colouring, m = bands_between(observed.training, edges), np.linalg.inv(whitener), len(whitener)
    steps = np.linspace(0, 1, fields["background_spectra"].shape[1])
    number = np.searchsorted(edges[1:-1], steps) * (steps > top) - (steps <= top)
    within = fields | {"background_spectra": fields["background_spectra"] * (number < 0)}
    of_background = np.tensordot(
        on_grid(fields["background_spectra"].T, bands.angles), fields["background_covariances"], 1
    )
    kept = (
        model.spectrum(bands.angles, measurement.H).real + measurement.noise_at(bands.angles) - of_background
    )
    counts, covariances = bands.shares * observed.training.weights.sum(), []
    for data, own, count in zip(
        bands.cross_spectra(observed.training).real, whitener @ kept @ whitener.T, counts, strict=True
    ):
        data = data + (1e-6 + min(m / count, 1) ** 2) * np.diag(np.diag(data))
        factor = max(1, _NARROWEST * scipy.linalg.eigh(own, data, eigvals_only=True)[-1])
        covariances.append(colouring @ (factor * data - own) @ colouring.T)
    return within | {
        "background_covariances": np.concatenate([fields["background_covariances"], covariances]),
        "background_spectra": np.vstack(
            [within["background_spectra"], number == np.arange(len(bands))[:, None]]
        ),
    }
