"""The scan: one recording, reduced to what a fit needs."""

import hashlib
from collections import Counter
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from meginv.errors import InputError
from meginv.storage import hdf5
from meginv.storage.checks import check_optional, checked_array, checked_covariance, checked_labels
from meginv.storage.described import Described, warning_facts
from meginv.storage.migrations import migrated_provenance

_SINGLE_PRECISION_ARRAYS = ("leadfield_parts", "leadfield_motion", "activity")
_ROWS_AT_ONCE = 2**15
_PARTS_TOLERANCE = 0.01  # of the lead field's norm; far above any rounding


@dataclass(kw_only=True, eq=False, repr=False)
class Scan(Described):
    """Measurements y = H p + noise of the excitatory states p. The page on files describes every field.

    Attributes
    ----------
    subject, scan : str
        Whose it is, and which of theirs.
    sfreq : float
        In Hz.
    y : ndarray, shape (n_times, n_components)
    segments : ndarray, shape (n_segments, 2)
        The [start, stop) rows of `y` that are continuous in time.
    H : ndarray, shape (n_components, n_regions)
    R : ndarray, shape (n_components, n_components)
        Covariance of the measurement noise, in the units of `y` squared.
    regions : tuple of str
    conditions : tuple of str, optional
        The name of each segment's condition.
    activity : ndarray, shape (n_times, n_regions), optional
        Of a simulated scan: the regions' true activity.

    Examples
    --------
    >>> scan.sfreq, scan.H.shape
    (500.0, (6, 6))
    """

    subject: str
    scan: str
    sfreq: float
    y: np.ndarray
    segments: np.ndarray
    H: np.ndarray
    R: np.ndarray
    regions: tuple[str, ...]
    Q: np.ndarray | None = None
    channels: tuple[str, ...] | None = None
    leadfield: np.ndarray | None = None
    projection: np.ndarray | None = None
    positions: np.ndarray | None = None
    leadfield_parts: np.ndarray | None = None
    leadfield_motion: np.ndarray | None = None
    band: np.ndarray | None = None
    notches: np.ndarray | None = None
    provenance: dict[str, Any] = field(default_factory=dict)
    conditions: tuple[str, ...] | None = None
    activity: np.ndarray | None = None
    vertex_labels: np.ndarray | None = None
    sensor_positions: np.ndarray | None = None
    sensor_kinds: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if not (np.isfinite(self.sfreq) and self.sfreq > 0):
            raise InputError(f"`sfreq` is {self.sfreq}. Give the sampling rate in Hz.")
        self.regions = tuple(self.regions)
        n_regions = len(self.regions)
        self.H = checked_array("H", self.H, (None, n_regions))
        n_components = len(self.H)
        single = np.asarray(self.y).dtype == np.float32
        self.y = checked_array("y", self.y, (None, n_components), np.float32 if single else float)
        if not self.y.size or not n_regions:
            raise InputError("`y` or `H` is empty. A scan needs samples, components and regions.")
        self.R = checked_covariance("R", self.R, n_components)
        self.segments = _checked_segments(self.segments, len(self.y))
        if self.conditions is not None:
            self.conditions = tuple(map(hdf5.text, self.conditions))
            if len(self.conditions) != len(self.segments) or not all(map(str.strip, self.conditions)):
                raise InputError(
                    f"`conditions` holds {len(self.conditions)} names for {len(self.segments)} segments, or "
                    "an empty one. Give each segment a name."
                )
        self.vertex_labels = checked_labels(self.vertex_labels, n_regions)
        if self.Q is not None:
            self.Q = checked_covariance("Q", self.Q, 2 * n_regions)
        if self.notches is not None and not np.size(self.notches):
            self.notches = np.empty((0, 2))
        check_optional(self, {"activity": (None, n_regions)}, np.float32)
        check_optional(self, {"positions": (n_regions, 3), "band": (2,), "notches": (None, 2)})
        self.band = _checked_bands("band", self.band, self.sfreq)
        self.notches = _checked_bands("notches", self.notches, self.sfreq)
        self._check_sensors()

    def _check_sensors(self) -> None:
        """Check the optional fields that have an axis of channels."""
        (m, n), n_channels = self.H.shape, None if self.channels is None else len(self.channels)
        check_optional(self, {"leadfield": (n_channels, n)})
        for name in "leadfield_parts", "leadfield_motion":
            if getattr(self, name) is not None and (self.leadfield is None or self.projection is None):
                raise InputError(
                    f"`{name}` cannot be related to `H` without both `leadfield` and `projection`. "
                    f"Add them, or leave out `{name}`."
                )
        c = n_channels if self.leadfield is None else len(self.leadfield)
        check_optional(self, {"projection": (m, c), "sensor_positions": (c, 3)})
        check_optional(self, {"leadfield_parts": (c, n, None), "leadfield_motion": (c, n, 6)})
        if self.sensor_positions is not None and len(self.sensor_kinds or ()) != len(self.sensor_positions):
            raise InputError("`sensor_positions` needs `sensor_kinds`. Give each channel's, such as `eeg`.")
        if self.leadfield is not None and self.leadfield_parts is not None:
            error = np.linalg.norm(self.leadfield_parts.sum(axis=2) - self.leadfield)
            if error > _PARTS_TOLERANCE * np.linalg.norm(self.leadfield):
                raise InputError(
                    "`leadfield_parts` do not sum to `leadfield` over their last axis. Give them the same "
                    "unit, order of channels and regions, and projections."
                )

    def _facts(self) -> dict[str, object]:
        seconds, record = np.diff(self.segments).sum() / self.sfreq, self.provenance
        return {
            "subject": self.subject,
            "scan": self.scan,
            "data": f"{seconds:.1f} s at {self.sfreq:g} Hz" + ", simulated" * bool(record.get("simulated")),
            "segments": len(self.segments),
            **({"conditions": ", ".join(dict.fromkeys(self.conditions))} if self.conditions else {}),
            "band": "not stated" if self.band is None else "{:g} to {:g} Hz".format(*self.band),
            "components": len(self.H),
            "regions": len(self.regions),
            "anatomy": record.get("anatomy") or "not stated",
        } | warning_facts(record.get("warnings"), 'provenance["warnings"]')

    @property
    def timing_is_known(self) -> bool:
        """False if delays between its channels could not be corrected. They would pass for connections."""
        return not self.provenance.get("timing_unknown")

    @property
    def commonest_kind(self) -> str | None:
        """The commonest kind of its sensors, such as "eeg", "mag" or "grad"."""
        return Counter(self.sensor_kinds).most_common(1)[0][0] if self.sensor_kinds else None

    @property
    def doubts(self) -> list[str]:
        """The warnings of preprocessing that bear on a fit's numbers."""
        warnings, advice = (self.provenance.get(key) for key in ("warnings", "advice"))
        told = advice if isinstance(advice, list) else []
        return [str(text) for text in warnings if text not in told] if isinstance(warnings, list) else []

    def fingerprint(self) -> str:
        """Give a hash of the measurements, the same for any copy of them under any name."""
        digest = hashlib.sha256()
        for first in range(0, len(self.y), _ROWS_AT_ONCE):
            digest.update(np.ascontiguousarray(self.y[first : first + _ROWS_AT_ONCE], dtype="<f4").data)
        return digest.hexdigest()


def _checked_bands(name: str, bands: np.ndarray | None, sfreq: float) -> np.ndarray | None:
    if bands is None:
        return None
    for low, high in bands.reshape(-1, 2):
        if not 0 <= low < min(high, sfreq / 2) or high > sfreq / 2 * (1 + 1e-6):  # single precision rounds
            raise InputError(
                f"`{name}` holds {low:g} to {high:g} Hz. Give a low edge and then a higher one, "
                f"from 0 to {sfreq / 2:g} Hz, which is half of `sfreq`."
            )
    return np.minimum(bands, sfreq / 2)


def _checked_segments(value: Any, n_times: int) -> np.ndarray:
    bounds = checked_array("segments", value, (None, 2))
    segments = bounds.astype(np.int64)
    edges = segments[np.argsort(segments[:, 0])].ravel()
    if not len(segments) or (segments != bounds).any() or edges[0] < 0 or edges.max() > n_times:
        raise InputError(
            f"`segments` must hold whole numbers from 0 to {n_times}, the length of `y`. "
            "Give one [start, stop) row, counted from 0, for each continuous stretch."
        )
    if (np.diff(edges) < 0).any() or (segments[:, 0] == segments[:, 1]).any():
        raise InputError("`segments` overlap, or one does not end after its start. Correct those rows.")
    return segments


def write_scan(scan: Scan | str | Path, path: str | Path) -> None:
    """Write a scan file, whole or not at all.

    Parameters
    ----------
    scan : Scan or path
    path : path
        Missing folders are made, and a file that is there is replaced.

    Examples
    --------
    >>> meginv.write_scan(scan, "scans/copy.h5")
    >>> meginv.read_scan("scans/copy.h5").fingerprint() == scan.fingerprint()
    True
    """
    scan = as_scan(scan)
    values = {one.name: getattr(scan, one.name) for one in fields(Scan)}
    single = {
        name: np.asarray(values[name], np.float32)
        for name in _SINGLE_PRECISION_ARRAYS
        if values[name] is not None
    }
    with hdf5.creating(Path(path), "scan") as file:
        hdf5.write_fields(file, values | single)


def as_scan(scan: Scan | str | Path) -> Scan:
    return scan if isinstance(scan, Scan) else read_scan(scan)


def read_scan(path: str | Path) -> Scan:
    """Read and check a scan file, of this or any earlier release.

    Parameters
    ----------
    path : path

    Returns
    -------
    scan : Scan

    Examples
    --------
    >>> meginv.read_scan("scan.h5").y.shape
    (10000, 6)
    """
    with hdf5.opening(hdf5.as_path(path, "scan"), "scan") as file:
        found = hdf5.read_fields(file, Scan)
        return Scan(provenance=migrated_provenance(found.pop("provenance")), **found)


def conditions_at(scan: Scan, rows: np.ndarray) -> tuple[str, ...] | None:
    """Give the conditions of the segments that hold these rows of `y`."""
    order = scan.segments[:, 0].argsort()
    segments = order[np.searchsorted(scan.segments[order, 0], rows, "right") - 1]
    return scan.conditions and tuple(scan.conditions[k] for k in segments)
