"""4D Neuroimaging (BTi Magnes) runs. MNE reads their headers, and the samples are read here.

Beyond 2 GiB, MNE's file offset overflows, and it returns the wrong samples.
"""

import tempfile
from pathlib import Path
from typing import Any

import mne
import numpy as np

from meginv.errors import InputError
from meginv.reading.from_mne import from_mne
from meginv.reading.guard import FileError, reading
from meginv.reading.recording import ReadOptions, Recording, Samples, back_to_back

_SAMPLE_TYPES = {1: ">i2", 2: ">i4", 3: ">f4", 4: ">f8"}
_FORMAT, _N_EPOCHS, _N_CHANNELS, _EPOCHS, _EPOCH_SIZE = 8, 12, 52, 96, 56  # bytes, within the header


def read_4d(path: Path, config: Path, head_shape: Path | None, options: ReadOptions) -> Recording:
    if not config.is_file():
        raise FileError(f"{path}: its 4D config file {config} is missing. Name its own with --config.")
    others = [config, head_shape] if head_shape else [config]
    for other in others:
        with reading(other, "data"):  # refuses one that is missing, empty or a placeholder
            pass
    with reading(path, f"a 4D recording that goes with {' and '.join(map(str, others))}"):
        raw, (end_of_samples, header) = _open(path, config, head_shape), _header(path)
        # Keep the epochs apart. MNE joins them end to end, though time may have passed between them.
        n_epochs = int(np.frombuffer(header, ">i4", 1, _N_EPOCHS)[0])
        lengths = np.ndarray(n_epochs, ">i4", header, _EPOCHS, (_EPOCH_SIZE,)).tolist()
        samples = _samples(path, config, header, sum(lengths), end_of_samples)
        recording = from_mne(raw, path, options, get_data=samples)
        recording.segments = back_to_back(lengths)
    return recording


def names_in_mne(path: Path) -> dict[str, str]:
    """Map the names that MNE gives a run's channels by default, and mne-bids lists, to the scanner's own."""
    files = path.absolute(), path.with_name("config").absolute(), None
    with reading(path, "a 4D recording"):
        theirs, own = (mne.io.read_raw_bti(*files, rename_channels=on).ch_names for on in (True, False))
    return dict(zip(theirs, own, strict=True))


def _open(path: Path, config: Path, head_shape: Path | None) -> Any:
    # Absolute paths, because MNE would prefer a `config` in the working directory to the run's own.
    files = path.absolute(), config.absolute(), head_shape and head_shape.absolute()
    return mne.io.read_raw_bti(*files, convert=False, rename_channels=False, sort_by_ch_name=False)


def _header(path: Path) -> tuple[int, bytes]:
    """Give where the header starts, and its bytes. It follows the samples; the last 8 bytes point to it."""
    size = path.stat().st_size
    pointer = int(np.fromfile(path, ">i8", offset=size - 8)[0])
    low_bits = pointer & 0x7FFFFFFF  # older files leave rubbish in the others
    start = low_bits if size - low_bits <= 0x7FFFFFFF else pointer
    start += -start % 8
    return start, np.fromfile(path, np.uint8, offset=start)[:-8].tobytes()


def _samples(path: Path, config: Path, header: bytes, n_times: int, n_bytes: int) -> Samples:
    """Learn each channel's column and scale from what MNE makes of a probe under the same header."""
    kind = np.dtype(_SAMPLE_TYPES[int(np.frombuffer(header, ">i2", 1, _FORMAT)[0])])
    width = int(np.frombuffer(header, ">i2", 1, _N_CHANNELS)[0])
    if n_times * width * kind.itemsize > n_bytes:
        raise InputError("truncated: it holds fewer samples than its header says. Copy or download it again.")
    known = np.array([np.ones(width), np.arange(width)] * 2).astype(kind).tobytes()
    with tempfile.TemporaryDirectory() as folder:
        probe = Path(folder, "c,rfDC")
        probe.write_bytes(known + header + len(known).to_bytes(8))
        scales, numbered = _open(probe, config, None).get_data(None, 0, 2).T
    columns = np.rint(numbered / np.where(scales == 0, 1, scales)).astype(int)

    def samples(rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        values = np.fromfile(path, kind, (stop - start) * width, offset=start * width * kind.itemsize)
        return values.reshape(stop - start, width).T[columns[rows]] * scales[rows, None]

    return samples
