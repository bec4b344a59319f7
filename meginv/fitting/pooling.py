"""What one scan says of its group, and the prior that a cohort's contributions give.

| Array                   | Holds                                                  |
|-------------------------|--------------------------------------------------------|
| `rows`                  | the numbers of each region's sources, one for each `Row` |
| `weights`, `variances`  | Wp and Wr between regions, and their posterior variances |
| `shown`                 | where the data show its alpha rhythm                   |
| `seconds`               | the length of one scan                                 |
"""

from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter

import numpy as np

from meginv.estimation.monitor import Monitor
from meginv.estimation.threads import Mapper
from meginv.fitting.assembly import halves
from meginv.fitting.checks import share_from_data
from meginv.fitting.full.fit import reporting_to
from meginv.fitting.full.shown import shown_rhythms
from meginv.fitting.full.stages import Fitting
from meginv.fitting.full.start import ROWS_OF
from meginv.fitting.settings import FitSettings
from meginv.model.interface import Arrays
from meginv.model.sources import rhythm_of
from meginv.spectra.observed import observe
from meginv.storage.prior import Contribution, GroupPrior
from meginv.storage.scan import Scan

# Gives each scan's share of a person, and its contribution. They are read one at a time, to bound the memory.
Members = Callable[[], Iterator[tuple[float, Arrays]]]


def contribute(
    scans: Sequence[Scan], settings: FitSettings, monitor: Monitor, mapper: Mapper
) -> Contribution:
    """Fit one person's scans, and give what they say of their group. Raises `FilterDiverged`."""
    observed = [observe(scan, settings.band) for scan in scans]
    fitting = Fitting.of(scans, observed, settings, reporting_to(monitor), mapper)
    seconds = sum(seen.n_samples for seen in observed) / scans[0].sfreq
    weights = fitting.weights()
    known = fitting.connections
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


def learn_group(members: Members, regions: Sequence[str], sfreq: float) -> GroupPrior:
    """Average the contributions into a prior. Each person counts once, and order changes only rounding."""
    n_people = round(sum(share for share, _ in members()))

    def mean(of_scan: Callable[[Arrays], np.ndarray]) -> np.ndarray:
        return np.divide(sum(share * of_scan(scan) for share, scan in members()), n_people)

    def mean_and_spread(of_scan: Callable[[Arrays], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        centre = mean(of_scan)
        return centre, np.sqrt(mean(lambda scan: (of_scan(scan) - centre) ** 2) * n_people / (n_people - 1))

    logs, log_spreads = mean_and_spread(
        lambda scan: np.log([*rhythm_of(scan["rows"], 0)[:2], rhythm_of(scan["rows"], 1)[0]])
    )
    names, rows = ("frequency", "damping", "beta_frequency"), mean(itemgetter("rows"))
    (weights, own), before = mean_and_spread(itemgetter("weights")), mean(itemgetter("variances"))
    after = before + own**2 / n_people  # what no head shows stays as uncertain as it is for one person
    patterns = {f"pattern_{name}": rows[k] - rows[k].mean(1, keepdims=True) for name, k in ROWS_OF.items()}
    spreads = np.exp(logs) * np.sqrt(np.mean(log_spreads**2, axis=1, keepdims=True))
    shared = 1 - np.sum(own**2) / (np.sum(weights**2 + own**2 * (1 - 1 / n_people)) + 1e-300)
    from_data = share_from_data(weights[0], np.array([before[0], after[0]]), np.eye(len(regions)))
    return GroupPrior(
        regions=tuple(regions),
        sfreq=sfreq,
        distribution=patterns | {"weights": weights},
        params=halves(weights),
        rhythm=dict(zip(names, np.exp(logs), strict=True)) | {"alpha_shown": mean(itemgetter("shown"))},
        uncertainty=dict(zip(names, np.exp(logs) * log_spreads / np.sqrt(n_people), strict=True))
        | halves(np.sqrt(after)),
        spread=dict(zip(names, spreads, strict=True)) | halves(own),
        quality={
            "n_people": n_people,
            "seconds_per_scan": float(mean(itemgetter("seconds"))),
            "shared": float(np.clip(shared, 0, 1)),
            "share_from_data": from_data,
        },
    )
