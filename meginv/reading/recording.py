"""A recording as every reader returns it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from meginv.errors import InputError
from meginv.meshes.surfaces import transform
from meginv.words import some

if TYPE_CHECKING:  # a fit imports this module, and needs no MNE
    import mne

    from meginv.reading.caps import Cap

_ROUNDING = 0.51  # EEGLAB puts a cut halfway between two samples, and MNE rounds its time
_MAKERS = {3: "Neuromag/MEGIN", 4: "4D Neuroimaging", 5: "CTF", 6: "KIT", 7: "BabyMEG", 8: "optically pumped"}

Reader = Callable[[int, int], np.ndarray]  # gives the samples [start, stop), shape (n_channels, stop - start)
Samples = Callable[[np.ndarray, int, int], np.ndarray]  # the same, of the rows that it is given first


class ReadOptions(NamedTuple):
    """The choices of how a recording is read."""

    modality: str | None = None
    prefer_digitised: bool = False  # electrodes' positions in the file, to those that their names give
    cap: "Cap | None" = None  # in place of both
    grade: int | None = None  # the compensation that CTF data are brought to


AS_STORED = ReadOptions()


class Filters(NamedTuple):
    """The filters of one channel, in Hz."""

    highpass: float = 0.0
    lowpass: float = np.inf
    notches: tuple[float, ...] = ()


class Mark(NamedTuple):
    """Something that happened, such as a stimulus. Times are stored samples, and need not be whole."""

    name: str
    zero: float  # its onset, from which a window counts
    start: float  # its own span
    stop: float
    limits: tuple[float, float] = (0, np.inf)  # of its trial
    lag: float = 0  # of the clock behind the stored samples, where trials overlap or are out of order


class Tracking(NamedTuple):
    """The channels that follow the head."""

    read: Reader
    pose: Callable[[np.ndarray], np.ndarray | None]  # one sample's map from helmet to head; None if not found


class Components(NamedTuple):
    """Independent components that are marked for removal, and still in the data."""

    topographies: np.ndarray  # (n_channels, n_components)
    unmixing: np.ndarray  # (n_components, n_channels)
    channels: list[str]


@dataclass
class Notes:
    """What the user should know about one scan; it ends up in the provenance and on the check page."""

    warnings: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)  # those of the warnings that no fit repeats
    removed: list[dict[str, str]] = field(default_factory=list)

    def warn(self, message: str) -> None:
        """Give a reason to doubt the scan, which every fit of it carries too."""
        if message not in self.warnings:
            self.warnings.append(message)

    def advise(self, message: str) -> None:
        """Say what was mended, or what a fit finds out by itself."""
        self.warn(message)
        self.advice.append(message)

    def remove(self, what: str, why: str) -> None:
        self.removed.append({"what": what, "why": why})


@dataclass(eq=False)
class Sensors:
    """The pickups (coils or electrodes) at which a field is computed.

    The head frame has x to the right, y to the nose and z up, in metres, whatever the scanner's.
    `placement` is "measured" if the pickups are in that frame, "standard" for electrodes placed on the
    template by name, "assumed" if they may be in that frame, and "unknown" if only the helmet's own axes are.
    """

    info: "mne.Info"
    placement: Literal["measured", "standard", "assumed", "unknown"]
    fiducials: np.ndarray | None = None  # left ear, nasion, right ear
    head_points: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    movement: float | None = None  # of a tracked head about this position, in root mean square

    def at(self, pose: np.ndarray) -> "Sensors":
        """Give the same sensors with this map from the helmet's frame to the head's."""
        from mne.transforms import Transform

        info = self.info.copy()
        info["dev_head_t"] = Transform("meg", "head", pose)
        return replace(self, info=info, placement="measured")

    @property
    def is_eeg(self) -> bool:
        return self.info.get_channel_types([0]) == ["eeg"]

    @property
    def system(self) -> str | None:
        """The maker, where the thousands of the coils' type tell it."""
        return _MAKERS.get((self.info["chs"][0]["coil_type"] & 0xFFFF) // 1000)

    def positions(self) -> np.ndarray:
        points = np.array([channel["loc"][:3] for channel in self.info["chs"]])
        return points if self.is_eeg else transform(self.info["dev_head_t"]["trans"], points)


@dataclass(kw_only=True, eq=False)
class Layout:
    """A recording's channels, and how each arises from the pickups."""

    channels: list[str]
    kinds: np.ndarray  # "mag", "grad" or "eeg"; or "ref", "ecg" or "eog" for those that only serve cleaning
    sensors: Sensors
    mixing: np.ndarray  # (n_channels, n_pickups), with all that the file says was applied across channels
    nuisance: np.ndarray  # (n_channels, n_patterns): SSP vectors and EEG references, to be projected out
    applied: np.ndarray | None = None  # (n_channels, n_channels): what of `mixing` an empty room gets too
    places: np.ndarray | None = None  # (n_channels, 3), if the file states them apart from the pickups'

    @property
    def brain(self) -> np.ndarray:
        return np.isin(self.kinds, ("mag", "grad", "eeg"))

    def names(self, rows: np.ndarray) -> list[str]:
        """Give the names of the channels that these indices or flags select."""
        return np.array(self.channels, object)[rows].tolist()

    @staticmethod
    def own_pickups(mixing: np.ndarray) -> np.ndarray:
        """Find each channel's pickup, whose weight is nearest to 1. A reference's can be far larger."""
        return np.abs(np.log(np.maximum(mixing, 1e-30))).argmin(axis=1)

    def channel_positions(self) -> np.ndarray:
        """Give the position of each channel's own pickup, in the head frame."""
        return self.sensors.positions()[self.own_pickups(self.mixing)] if self.places is None else self.places


@dataclass(kw_only=True, eq=False)
class Recording(Layout):
    """The samples of some channels, and all that their file says of them. Times count samples."""

    read: Reader  # in SI units
    segments: np.ndarray  # (n_segments, 2): the [start, stop) stretches that are continuous in time
    sfreq: float
    clock: np.ndarray | None = None  # the first sample and second of each stretch between pauses
    is_continuous: bool = False  # False for trials that other software has cut, and probably cleaned

    bad_channels: dict[str, str] = field(default_factory=dict)  # each with its reason
    bad_spans: list[tuple[int, int, str]] = field(default_factory=list)  # an empty one is only a boundary
    bad_marks: list[tuple[Mark, str]] = field(default_factory=list)  # behind `bad_spans`, with their reasons
    channel_spans: list[tuple[str, int, int, str]] = field(default_factory=list)  # bad in one channel only
    marks: list[Mark] = field(default_factory=list)  # those that may stand for conditions
    read_triggers: Callable[[], dict[str, np.ndarray]] = dict  # gives the codes of each trigger channel
    stimuli: list[tuple[str, float]] = field(default_factory=list)  # within marks, with their own responses

    highpass: float = 0.0  # Hz, of the filters that the data have been through
    lowpass: float = np.inf
    notches: list[tuple[float, float]] = field(default_factory=list)  # the bands that those have emptied
    channel_filters: dict[str, Filters] = field(default_factory=dict)  # `settle_filters` adds them to those
    line_frequency: float | None = None
    tones: list[float] = field(default_factory=list)  # Hz, of head-position coils that may have been left on

    projectors: np.ndarray | None = None  # the columns of `nuisance` that the samples have already lost
    artefacts: Components | None = None
    rank: int | None = None  # that Maxwell filtering left
    grade: int = 0  # of CTF's gradient compensation
    is_uncompensated: bool = False  # the room noise that the references see is still in the data
    tracking: Tracking | None = None
    is_empty_room: bool = False
    simulated: bool = False
    notes: Notes = field(default_factory=Notes)

    def __post_init__(self) -> None:
        if not (np.isfinite(self.sfreq) and self.sfreq > 0):
            raise InputError(f"its sampling rate is {self.sfreq}. Export the recording again.")

    @property
    def n_times(self) -> int:
        return int(self.segments[-1, 1])

    @property
    def is_good(self) -> np.ndarray:
        return ~np.isin(self.channels, list(self.bad_channels))

    def good_rows(self, *kinds: str) -> np.ndarray:
        """List the channels of these kinds, or else of the brain, that are not bad."""
        return np.flatnonzero(self.is_good & (np.isin(self.kinds, kinds) if kinds else self.brain))

    def leave_out(self, names: list[str], reason: str, advice: str) -> None:
        """Mark these channels as bad and, if there are any, tell the user. Their names go in place of {}."""
        self.bad_channels |= dict.fromkeys(names, reason)
        if names:
            self.notes.advise(advice.format(listing(names)))

    def sample_at(self, seconds: float) -> int:
        """Give the stored sample at that time on the clock; during a pause, the first after it."""
        sample = seconds * self.sfreq
        if self.clock is not None:
            stretch = max(0, int(np.searchsorted(self.clock[:, 1], seconds, "right")) - 1)
            first, began = self.clock[stretch]
            sample = min([first + (seconds - began) * self.sfreq, *self.clock[stretch + 1 : stretch + 2, 0]])
        return math.floor(sample + _ROUNDING)

    def use_channel_filters(self, filters: dict[str, Filters]) -> None:
        """Use these in place of MNE's one band, which it takes from all signals alike."""
        self.channel_filters, self.highpass, self.lowpass = filters, 0.0, np.inf

    def rescale(self, factors: np.ndarray) -> None:
        """Correct each channel's unit. The lead field is in SI units already, and stays as it is."""
        if (factors != 1).any():
            read = self.read
            self.read = lambda start, stop: read(start, stop) * factors[:, None]


def back_to_back(lengths: list[int]) -> np.ndarray:
    """Give segments of these lengths, one after the other."""
    stops = np.cumsum(lengths, dtype=np.int64)
    return np.column_stack([stops - lengths, stops])


def listing(names: list[str], limit: int = 12) -> str:
    return some(names, limit)
