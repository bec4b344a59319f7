"""MEG recordings whose sources are known: the template head in a made-up helmet of magnetometers."""

from functools import cache
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from meginv.meshes.surfaces import even_sphere, reach, unit
from meginv.preprocessing.anatomy.atlas import bundled_atlas
from meginv.preprocessing.anatomy.coregistration import DEFAULT_GAP, place_head
from meginv.preprocessing.anatomy.forward import region_fields
from meginv.preprocessing.anatomy.head import template_head
from meginv.reading.frames import head_frame, point_coils
from meginv.reading.from_mne import SIMULATED, from_mne
from meginv.storage.atomic import replacing

SFREQ = 500.0
_SIGNAL, _NOISE = 3e-13, 3e-14  # tesla, RMS at a sensor; the signal is that of independent parts of unit size
_N_DIRECTIONS = 300  # about half of them point at the helmet


def write_recording(activity: np.ndarray, path: str | Path, seed: int) -> None:
    """Write a raw FIF file at 500 Hz. `activity` has shape (n_times, 100, 6): the atlas's regions, by part.

    `meginv preprocess --anatomy template` reads it, finds the lead field that made it, and marks the scan
    as simulated. A name such as sub-01_run-1_meg.fif gives the subject and the scan.
    """
    info, parts = helmet()
    gain = parts.reshape(len(parts), -1)
    fields = gain * (_SIGNAL / np.sqrt((gain**2).sum(1).mean())) @ activity.reshape(len(activity), -1).T
    fields += np.random.default_rng([seed, 3]).normal(0, _NOISE, fields.shape)
    path = Path(path)
    with replacing(path) as temporary:
        staged = temporary.with_name(f"{temporary.name}_raw.fif")  # MNE insists on the ending
        try:
            mne.io.RawArray(fields, info.copy(), verbose="error").save(staged, verbose="error")
            staged.replace(temporary)
        finally:
            staged.unlink(missing_ok=True)


@cache
def helmet() -> tuple[mne.Info, np.ndarray]:
    """The sensors, and their lead field of shape (n_sensors, 100, 6)."""
    template = template_head(bundled_atlas())
    head = template.moved(head_frame(template.fiducials))
    directions = even_sphere(_N_DIRECTIONS).vertices
    directions = directions[
        directions[:, 2] > 0.35 * directions[:, 1] - 0.15
    ]  # open at the face and the neck
    radii = reach(head.scalp, head.centre, directions) + DEFAULT_GAP
    positions = head.centre + directions * radii[:, None]

    # The device's origin is the middle of the helmet. FIF stores single precision, so that is used here too.
    origin = head.centre.astype(np.float32)
    info = mne.create_info([f"MEG{index + 1:03}" for index in range(len(positions))], SFREQ, "mag")
    for channel, coil in zip(
        info["chs"], point_coils(positions - origin, unit(directions))["chs"], strict=True
    ):
        channel["loc"][:] = coil["loc"].astype(np.float32)
        channel["coil_type"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", mne.transforms.translation(*origin))
    info["description"] = SIMULATED

    empty = mne.io.RawArray(np.zeros((len(positions), 1)), info, verbose="error")
    recording = from_mne(empty, Path())
    placement = place_head(template, recording.sensors, recording.channel_positions(), recording.notes)
    return info, region_fields(placement.head, placement.to_sensors, recording.sensors).parts
