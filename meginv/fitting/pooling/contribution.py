"""What one scan says of its group.

| Array                   | Holds                                                  |
|-------------------------|--------------------------------------------------------|
| `rows`                  | the numbers of each region's sources, one for each `Row` |
| `weights`, `variances`  | Wp and Wr between regions, and their posterior variances |
| `shown`                 | where the data show its alpha rhythm                   |
| `seconds`               | the length of one scan                                 |
"""

from collections.abc import Sequence

import numpy as np

from meginv.estimation.monitor import Monitor
from meginv.fitting.full.fit import reporting_to
from meginv.fitting.full.shown import shown_rhythms
from meginv.fitting.full.stages import Fitting
from meginv.fitting.settings import FitSettings
from meginv.spectra.observed import observe
from meginv.storage.contribution import Contribution
from meginv.storage.scan import Scan


def contribute(scans: Sequence[Scan], settings: FitSettings, monitor: Monitor) -> Contribution:
    """Raises `FilterDiverged`."""
    observed = [observe(scan, settings.band) for scan in scans]
    fitting = Fitting.of(scans, observed, settings, reporting_to(monitor))
    seconds, weights, known = (
        sum(seen.n_samples for seen in observed) / scans[0].sfreq,
        fitting.weights(),
        fitting.connections,
    )
    arrays = {
        "rows": fitting.problem.rows(),
        "weights": weights,
        "variances": known.variances(fitting.problem, fitting.curvature)[1] if known else 0 * weights,
        "shown": shown_rhythms(fitting)["alpha"].astype(float),
        "seconds": np.array(seconds / len(scans)),
    }
    provenance = {
        "data": [scan.fingerprint() for scan in scans],
        "seconds": seconds,
        "simulated": bool(scans[0].provenance.get("simulated")),
        "template": scans[0].provenance.get("anatomy") == "template",
    }
    return Contribution(arrays, provenance)
