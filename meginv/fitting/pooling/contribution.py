"""What one scan says of its group: the quadratic model of its loss, after a short fit.

| Array                             | Holds                                                           |
|-----------------------------------|-----------------------------------------------------------------|
| `weights`, `gradient`             | the coordinates `weights` after that fit, and the loss's slope  |
| `left`, `right`, `values`         | the curvature there, as a `DiagonalisedSystem` takes it         |
| `local`, `local_centre`           | the coordinates `regions`, and the centre of their prior        |
| `local_pull`, `local_information` | the slope and curvature of the evidence, by that centre         |
| `background`, `seen`              | the background's terms between regions, and their projector     |
| `seconds`                         | the length of one scan                                          |

All evidence is already divided by the `misfit`.
"""

from collections.abc import Sequence

import numpy as np

from meginv.estimation.monitor import Monitor
from meginv.estimation.threads import Mapper
from meginv.fitting.evidence.observed import observe
from meginv.fitting.full.background_pattern import between_regions, to_regions
from meginv.fitting.full.likelihood.information import kronecker_factors
from meginv.fitting.full.likelihood.objective import SpectralObjective
from meginv.fitting.full.rounds import fit_in_rounds
from meginv.fitting.full.start import make_start
from meginv.fitting.settings import FitSettings
from meginv.storage.contribution import Contribution
from meginv.storage.scan import Scan

_ROUNDS = 5  # later ones hardly move the point where the loss is linearised


def contribute(
    scans: Sequence[Scan], settings: FitSettings, monitor: Monitor, mapper: Mapper
) -> Contribution:
    """Raises `FilterDiverged`."""
    observed = [observe(scan, settings.band) for scan in scans]
    start = make_start(scans, observed, settings)
    state = fit_in_rounds(start, observed, settings.seed, _ROUNDS, monitor, mapper)
    objective = SpectralObjective(start.coordinates, observed, state.reference, mapper)
    priors, layout, misfit = state.priors, start.coordinates.layout, state.priors.connections.misfit
    values, gradient = layout.split(state.vector), objective(state.vector)[1]
    information = objective.information(state.vector, priors.n_exact)
    (rows, left), (columns, right) = map(np.linalg.eigh, kronecker_factors(information, "weights"))

    # All of the scan's own coordinates, such as its lead field's, are integrated out.
    exact, local, shape = slice(priors.n_exact), layout.slices["regions"], priors.connections.free.shape
    precision, covariance = priors.regions.precision(), priors.regions.covariance(information["exact"])
    deviation = (state.vector - priors.centre)[exact]
    deviation = (deviation - covariance @ (gradient[exact] + precision @ deviation))[local]
    precision = precision[local, local]
    rotation = to_regions(scans[0].H, observed[0].whitener)
    seconds = sum(seen.n_samples for seen in observed) / scans[0].sfreq
    arrays = {
        "weights": values["weights"].reshape(shape),
        "gradient": layout.split(gradient)["weights"].reshape(shape) / misfit,
        "free": priors.connections.free,
        "left": left.astype(np.float32),
        "right": right.astype(np.float32),
        "values": np.outer(rows.clip(0), columns.clip(0)).astype(np.float32) / np.float32(misfit),
        "local": values["regions"],
        "local_centre": priors.centre[local],
        "local_pull": -precision @ deviation / misfit,
        "local_information": (precision - precision @ covariance[local, local] @ precision) / misfit,
        "background": between_regions(values["terms0"], rotation),
        "seen": rotation @ rotation.T,
        "misfit": np.array(misfit),
        "seconds": np.array(seconds / len(scans)),
    }
    if scans[0].positions is not None:
        arrays["positions"] = scans[0].positions
    provenance = {
        "data": [scan.fingerprint() for scan in scans],
        "seconds": seconds,
        "simulated": bool(scans[0].provenance.get("simulated")),
        "template": scans[0].provenance.get("anatomy") == "template",
    }
    return Contribution(arrays, provenance)
