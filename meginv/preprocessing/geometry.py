"""Which anatomy serves a run and where it sits among the sensors, as a lead field that has been checked."""

from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from meginv.errors import InputError
from meginv.meshes.surfaces import transform
from meginv.preprocessing.anatomy import coregistration, freesurfer
from meginv.preprocessing.anatomy.atlas_files import read_atlas
from meginv.preprocessing.anatomy.coregistration import Placement
from meginv.preprocessing.anatomy.existing_forward import read_forward
from meginv.preprocessing.anatomy.forward import MAX_MOVE, MIN_DEPTH, RegionFields, region_fields
from meginv.preprocessing.anatomy.hcp_head import hcp_head, place_by_hcp
from meginv.preprocessing.anatomy.head import (
    Atlas,
    Head,
    bundled_atlas,
    centroids,
    template_head,
    vertex_dipoles,
)
from meginv.preprocessing.settings import TEMPLATE, Settings
from meginv.reading.bids_positions import mri_landmarks
from meginv.reading.recording import Notes, Recording, listing
from meginv.reading.run import Run

_DEEPEST, _FURTHEST = 20, 80  # mm from the scalp; no error of a head model explains more
_REMEDY = "Look at the head on the check page, and make the inner skull again if it cuts through the cortex."
_USUAL = "That is usual, and needs no action unless the check page shows cortex well outside the skull."


@dataclass(frozen=True, eq=False)
class Geometry:
    """The head in the sensors' frame, its `fields` at each channel, and their provenance in `record`."""

    head: Head
    fields: RegionFields
    positions: np.ndarray
    record: dict[str, Any]


class Locator:
    """The source of the geometry for the runs of one subject. It reads the anatomy once."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.folder: Path | None = None
        self._head: Head | None = None

    def geometry(self, run: Run, recording: Recording, paths: dict[str, Path]) -> Geometry:
        given = self.settings.freesurfer
        folder = given and freesurfer.subject_folder(given, run.subject, run.scan)
        if folder != self.folder:  # each session may have an MRI of its own
            self.folder, self._head = folder, None
        if self.settings.forward:
            placement, fields = read_forward(self.settings.forward, recording, self._atlas())
            return _checked_geometry(placement, fields, recording)
        head = self._head = self._head or self._read_head(paths)
        placement = self._place(head, run, recording, paths)
        fields = region_fields(placement.head, placement.to_sensors, recording.sensors)
        return _checked_geometry(placement, fields.mixed(recording.mixing), recording)

    def _place(self, head: Head, run: Run, recording: Recording, paths: dict[str, Path]) -> Placement:
        """Place the head by the best evidence that there is."""
        if head.kind == "hcp":
            return Placement(head, np.eye(4), "HCP's own")
        seen = recording.sensors, recording.channel_positions()[recording.brain], recording.notes
        known = None
        if self.folder and "transform" in paths:
            # With --trans, the subject may have been made from another MRI than HCP's.
            with suppress(InputError) if self.settings.trans else nullcontext():
                to_mri = freesurfer.to_scanner(self.folder)
                known = place_by_hcp(head, to_mri, paths["transform"], paths.get("sourcemodel"))
        if self.settings.trans:
            return coregistration.place_with_trans(head, self.settings.trans, *seen, known)
        if self.folder and run.layout == "bids":
            for affine, landmarks in mri_landmarks(paths["data"]):
                if freesurfer.may_come_from(self.folder, affine):
                    landmarks = transform(np.linalg.inv(freesurfer.to_scanner(self.folder)), landmarks)
                    return coregistration.place_by_landmarks(head, landmarks, *seen)
        return known or coregistration.place_head(head, *seen)

    def _atlas(self) -> Atlas | None:
        if self.folder:
            return freesurfer.subject_atlas(self.folder, self.settings.atlas)
        return read_atlas(self.settings.atlas) if self.settings.atlas else None

    def _read_head(self, paths: dict[str, Path]) -> Head:
        atlas = self._atlas() or bundled_atlas()
        if self.folder:
            return freesurfer.freesurfer_head(self.folder, atlas)
        if self.settings.anatomy == TEMPLATE:
            return template_head(atlas)
        return hcp_head(paths["headmodel"], paths["sourcemodel"], atlas)


def _checked_geometry(placement: Placement, fields: RegionFields, recording: Recording) -> Geometry:
    sensors, notes = recording.sensors, recording.notes
    helmet = recording.channel_positions()[recording.brain]
    head = placement.head.moved(placement.to_sensors)
    notes.warnings += head.warnings
    if head.kind == "template":
        notes.advise(
            "Template anatomy was used, not this person's: the lead field is approximate. Read the results "
            "by network, or give an MRI with --anatomy."
        )
    _report_sources(fields, head, sensors.is_eeg, notes)
    gaps = 1000 * placement.gaps(helmet)
    nearest, typical = float(np.nanmin(gaps)), float(np.nanmedian(gaps))

    def doubt(fault: str) -> None:
        notes.warn(f"{fault}. Check the head position and the coregistration on the check page.")

    is_deep = nearest < -_DEEPEST
    if sensors.is_eeg:
        if (distance := np.nanmedian(np.abs(gaps))) > 10:
            doubt(f"Implausible geometry: the electrodes lie {distance:.0f} mm from the scalp")
    elif is_deep or typical > _FURTHEST:
        where = f"up to {-nearest:.0f} mm inside" if is_deep else f"a median {typical:.0f} mm from"
        raise InputError(
            f"its sensors would lie {where} the scalp, so the head position or the coregistration is wrong. "
            "Correct it, or use --anatomy template."
        )
    elif nearest < (-5 if head.scalp_is_estimated else 0):
        doubt(f"Implausible geometry: sensors lie up to {-nearest:.0f} mm inside the scalp")
    elif typical > 60:
        doubt(f"Implausible geometry: the sensors lie a median {typical:.0f} mm from the scalp")
    if helmet[:, 2].max() < head.centre[2]:
        doubt("Implausible geometry: no sensor is above the middle of the brain")
    if placement.error is not None and placement.error > (0.01 if head.kind == "template" else 0.005):
        doubt(f"The digitised points miss the head by a median {1000 * placement.error:.0f} mm")
    if not 0.7 < placement.scale < 1.15:
        doubt(f"Implausible geometry: the template had to be scaled by {placement.scale:.2f}")
    record = {
        "anatomy": head.kind,
        "atlas": head.atlas.name,
        "shell": head.shell_source,
        "sources": fields.sources._asdict(),
        "coregistration": {
            "method": placement.method,
            "scale": round(float(placement.scale), 4),
            "error_mm": None if placement.error is None else round(1000 * placement.error, 2),
            "movement_mm": None if sensors.movement is None else round(1000 * sensors.movement, 1),
            "nearest_sensor_mm": round(nearest, 1),
            "median_sensor_mm": round(typical, 1),
        },
    }
    return Geometry(head, fields, centroids(vertex_dipoles(head)), record)


def _report_sources(fields: RegionFields, head: Head, is_eeg: bool, notes: Notes) -> None:
    total, n_outside, n_moved, n_lost = fields.sources
    if n_lost:
        notes.remove(f"{n_lost} sources", f"over {1000 * (MAX_MOVE - MIN_DEPTH):g} mm outside the skull")
        advice = _REMEDY
    elif head.kind != "template" and (n_outside or (is_eeg and n_moved)):
        advice = _USUAL
    else:
        return
    grown = f", which was grown by {1000 * head.margin:g} mm" if head.margin else ""
    losers = f", from {listing(fields.losers)}" if fields.losers else ""
    notes.advise(
        f"{n_outside} of {total} cortical sources lay outside the head model's inner skull{grown}. Those "
        f"outside it or very near it were moved to {1000 * MIN_DEPTH:g} mm inside; {n_lost} were too far "
        f"out, and were lost{losers}. {advice}"
    )
