"""What one scan says of its group.

| Array                     | Holds                                                                   |
|---------------------------|-------------------------------------------------------------------------|
| `several_NAME`            | the parameters of each source, in the model with several rhythms        |
| `lagged`, `lagged_sd`     | its weights from the imaginary part, and their uncertainty              |
| `shown_several`           | where the data show its alpha rhythm                                    |
| `seconds`                 | the length of one scan                                                  |

Only if one rhythm in each region accounts for the scan:

| `one_alpha`, `shown_one`  | that rhythm's parameters, and where the data show it                    |
| `weights`, `gradient`     | the weights from the whole likelihood, and the loss's slope there       |
| `left`, `right`, `values` | its curvature, as a `DiagonalisedSystem` takes it                       |
"""

from collections.abc import Sequence

import numpy as np

from meginv.estimation.monitor import Monitor
from meginv.estimation.spectral.curvature import Curvature
from meginv.estimation.spectral.kronecker import common_factors
from meginv.fitting.data.observed import observe
from meginv.fitting.full.fit import reporting_to, whitened_scans
from meginv.fitting.full.regional import is_shown
from meginv.fitting.full.stages import Stages, fit_spectra
from meginv.fitting.full.supplied import Supplied
from meginv.fitting.settings import FitSettings
from meginv.model.interface import Arrays
from meginv.model.terms.network import Network
from meginv.model.terms.rhythms import Rhythm
from meginv.model.terms.source import Source
from meginv.storage.contribution import Contribution
from meginv.storage.scan import Scan


def contribute(scans: Sequence[Scan], settings: FitSettings, monitor: Monitor) -> Contribution:
    """Raises `FilterDiverged`."""
    observed, supplied = [observe(scan, settings.band) for scan in scans], Supplied.of(scans[0], settings)
    chosen, several = fit_spectra(whitened_scans(scans, observed, settings), supplied, reporting_to(monitor))
    seconds = sum(seen.n_samples for seen in observed) / scans[0].sfreq
    arrays = {"seconds": np.array(seconds / len(scans)), "free": supplied.free}
    if chosen.one_rhythm:
        arrays |= _sources(chosen, "one") | _quadratic_model(chosen)
    if several is not None:
        several.fit_lagged_weights()
    if not (several := several or chosen).one_rhythm:
        weights = several.model.values[several.model.first(Network)]
        sd = 0 * weights if several.lagged is None else np.sqrt(several.lagged.variances)
        arrays |= _sources(several, "several") | {"lagged": weights, "lagged_sd": sd}
    if scans[0].positions is not None:
        arrays["positions"] = scans[0].positions
    provenance = {
        "data": [scan.fingerprint() for scan in scans],
        "seconds": seconds,
        "simulated": bool(scans[0].provenance.get("simulated")),
        "template": scans[0].provenance.get("anatomy") == "template",
    }
    return Contribution(arrays, provenance)


def _sources(stages: Stages, prefix: str) -> Arrays:
    model = stages.model
    arrays = {
        f"{prefix}_{source.name}": source.bounded(model.values[source]) for source in model.every(Source)
    }
    shown = is_shown(model.first(Rhythm), Curvature(model))
    return arrays | {f"shown_{prefix}": shown.astype(float), "rate": np.array(model.settings[0].sfreq)}


def _quadratic_model(stages: Stages) -> Arrays:
    model, network = stages.model, stages.model.first(Network)
    weights = model.values[network]
    n = weights.shape[1]
    factors, gradient = (np.zeros((2 * n, 2 * n)), np.zeros((n, n))), 0 * weights
    if network in model.free:
        factors, gradient = (
            common_factors(*Curvature(model).stacks[network]),
            model.loss(model.values)[1][network],
        )
    (rows, left), (columns, right) = map(np.linalg.eigh, factors)
    single = {"left": left, "right": right, "values": np.outer(rows.clip(0), columns.clip(0))}
    return {"weights": weights, "gradient": gradient} | {
        name: part.astype(np.float32) for name, part in single.items()
    }
