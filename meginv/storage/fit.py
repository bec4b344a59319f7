"""The fit: a model of one person's brain, and how it was reached."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from meginv.errors import InputError
from meginv.storage import hdf5
from meginv.storage.checks import Shape, check_optional, checked_array, checked_group, checked_labels
from meginv.storage.conditions import (
    Activity,
    Blocks,
    Condition,
    checked_per_scan,
    read_conditions,
    write_conditions,
)
from meginv.storage.described import Described, rhythm_facts, warning_facts
from meginv.storage.migrations import migrate_fit

SDS_OF_INTERVAL = 1.645  # standard deviations to either side, for 90 %
RHYTHM_FIELDS = "frequency", "damping", "beta_frequency", "alpha_power", "beta_power"
_MOST_DELAY = 1.0  # seconds; no tract is nearly so slow, and a simulation would have to remember it all


def parameter_shapes(n_regions: int) -> dict[str, tuple[int, ...]]:
    n = n_regions
    local = dict.fromkeys(("Jp", "Jr", "tau_p", "tau_r"), (n,))
    return {"Wp": (n, n), "Wr": (n, n), **local, "s": (2 * n,), "c": (2 * n,)}


@dataclass(kw_only=True, eq=False, repr=False)
class FitRecord(Described, Activity):
    """All that a fit file holds. `meginv.Fit` explains the main fields, and adds plots and tables."""

    subject: str
    scan: str
    sfreq: float
    converged: bool
    params: dict[str, np.ndarray]
    Q: np.ndarray
    R: np.ndarray
    H: np.ndarray
    regions: tuple[str, ...]
    loss: np.ndarray
    segment_lengths: np.ndarray | None = None
    source_covariance: np.ndarray | None = None
    source_autoregression: np.ndarray | None = None
    visited: np.ndarray | None = None
    positions: np.ndarray | None = None
    delays: np.ndarray | None = None
    per_scan: list[dict[str, np.ndarray]] = field(default_factory=list)
    visibility: dict[str, np.ndarray] = field(default_factory=dict)
    well_determined: dict[str, np.ndarray] = field(default_factory=dict)
    prior: dict[str, np.ndarray] = field(default_factory=dict)
    group: dict[str, np.ndarray] = field(default_factory=dict)
    diagnostics: dict[str, np.ndarray] = field(default_factory=dict)
    joint: dict[str, np.ndarray] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    quality: dict[str, Any] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    shown: dict[str, np.ndarray] = field(default_factory=dict)
    topography: dict[str, np.ndarray] = field(default_factory=dict)
    networks: tuple[str, ...] = ()
    by_network: dict[str, np.ndarray] = field(default_factory=dict)
    sources: dict[str, np.ndarray] = field(default_factory=dict)
    conditions: dict[str, Condition] = field(default_factory=dict)
    blocks: Blocks | None = None
    segment_conditions: tuple[str, ...] = ()
    vertex_labels: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.regions = tuple(self.regions)
        n = len(self.regions)
        shapes = parameter_shapes(n)
        self.params = checked_group("params", {name: self.params[name] for name in shapes}, shapes)
        self.H = checked_array("H", self.H, (None, n))
        self.Q = checked_array("Q", self.Q, (2 * n, 2 * n))
        self.R = checked_array("R", self.R, (len(self.H), len(self.H)))
        self.loss = checked_array("history/loss", self.loss, (None,))
        self.vertex_labels = checked_labels(self.vertex_labels, n)
        check_optional(self, dict.fromkeys(["delays", *self.leads], (n, n)))
        check_optional(self, {"visited": (None, 2 * n)}, np.float32)
        self._check_groups(n)
        for name, condition in self.conditions.items():
            condition.check(name, n)
        longest = _MOST_DELAY * max(self.sfreq, 100)
        if self.delays is not None and (self.delays.min() < 0 or self.delays.max() > longest):
            raise InputError("`delays` must be in samples, from 0 to a second's worth. Make the fit again.")
        if self.per_scan:
            heads = [self.H] + [self.joint[f"H{k}"] for k in range(len(self.joint)) if f"H{k}" in self.joint]
            if len(heads) != len(self.per_scan):
                raise InputError(
                    "`per_scan` and `joint` hold different numbers of scans. Make the fit again."
                )
            self.per_scan = [checked_per_scan(k, self.per_scan[k], H.shape) for k, H in enumerate(heads)]

    def as_record(self) -> "FitRecord":
        """Give the fields as they are to be used. A subclass may first bring them up to date."""
        return self

    def _check_groups(self, n: int) -> None:
        """Check every dictionary of arrays, and the shapes that other code relies on."""
        shapes: dict[str, Mapping[str, Shape]] = {
            "rhythm": dict.fromkeys(RHYTHM_FIELDS, (n,)),
            "shown": {"*": (n,)},
            "minimum_norm": {"*": (n,)},
            "spectrum": {"frequencies": (None,), "*": (np.size(self.spectrum.get("frequencies", ())), n)},
            "topography": {"positions": (None, 3), "*": (len(self.topography.get("positions", ())),)},
            "sources": {
                "loops": (None, 4, n),
                "input_shares": (len(self.sources.get("loops", ())),),
                "power": (None, n),
                "harmonic": (2, n),
                "rest": (2 * n,),
            },
        }
        for group in (one.name for one in fields(FitRecord) if one.type == dict[str, np.ndarray]):
            required = ("loops", "input_shares", "power") if group == "sources" and self.sources else ()
            checked_group(group, getattr(self, group), shapes.get(group, {}), required)
        if self.sources and (len(self.sources["power"]) < 2 or np.min(self.sources["power"]) < 0):
            raise InputError("`sources/power` must hold spectra, none of them negative. Make the fit again.")

    def _facts(self) -> dict[str, object]:
        record, n_scans = self.provenance.get("scan"), max(1, len(self.per_scan))
        simulated = isinstance(record, dict) and bool(record.get("simulated"))
        data = f"{self.sfreq:g} Hz, {len(self.H)} components" + ", simulated" * simulated
        lengths = () if self.segment_lengths is None else self.segment_lengths  # of the first scan alone
        seconds = self.provenance.get("seconds") or (n_scans > 1 and self.quality.get("seconds_of_data"))
        if isinstance(seconds := seconds or np.sum(lengths) / self.sfreq, float | int) and seconds:
            data = f"{seconds:.1f} s at {data}"
        facts: dict[str, object] = {
            "subject": self.subject,
            "scan": self.scan + f" ({n_scans} fitted jointly)" * (n_scans > 1),
            "data": data,
            "model": f"{self.quality.get('model', 'plain')}, of {len(self.regions)} regions"
            + ", with a group's prior" * bool(self.group),
            "converged": "yes" if self.converged else "no",
        }
        if self.per_scan:
            facts["band"] = "{:.3g} to {:.3g} Hz".format(*self.per_scan[0]["band"])
        warnings = warning_facts(self.quality.get("warnings"), 'quality["warnings"]')
        if self.conditions:
            facts["conditions"] = ", ".join(self.conditions)
        if self.shown:
            counts = (f"{name} in {np.count_nonzero(marks)}" for name, marks in sorted(self.shown.items()))
            facts["rhythms"] = f"shown by the data: {', '.join(counts)} regions"
        return facts | rhythm_facts(self.rhythm, self.shown.get("alpha")) | warnings


def write_fit(fit: FitRecord | str | Path, path: str | Path) -> None:
    """Write a fit file, whole or not at all.

    Parameters
    ----------
    fit : Fit or path
    path : path
        Missing folders are made, and a file that is there is replaced.

    Examples
    --------
    >>> meginv.write_fit(fit, "fits/copy.h5")
    >>> np.array_equal(meginv.read_fit("fits/copy.h5").params["Wp"], fit.params["Wp"])
    True
    """
    fit = as_fit(fit)
    values = {
        one.name: getattr(fit, one.name)
        for one in fields(FitRecord)
        if one.name not in ("conditions", "blocks")
    }
    values |= {"history/loss": values.pop("loss"), "per_scan": dict(enumerate(fit.per_scan))}
    with hdf5.creating(Path(path), "fit") as file:
        hdf5.write_fields(file, values)
        write_conditions(file, fit.conditions, fit.blocks)


def as_fit(fit: FitRecord | str | Path) -> FitRecord:
    return fit.as_record() if isinstance(fit, FitRecord) else read_record(fit)


def read_record(path: str | Path) -> FitRecord:
    """Read and check a fit file, of this or any earlier release."""
    with hdf5.opening(hdf5.as_path(path, "fit"), "fit") as file:
        found = hdf5.read_fields(file, FitRecord, loss="history/loss")
        found["per_scan"] = [found["per_scan"][str(k)] for k in range(len(found.get("per_scan", ())))]
        found["conditions"] = read_conditions(file, found.get("conditions", {}))
        found["blocks"] = Blocks(**found["blocks"]) if "blocks" in found else None
        migrate_fit(found, int(hdf5.number(file.attrs["format_version"])))
        return FitRecord(**found)
