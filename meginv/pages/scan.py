"""The page on which a user checks one scan."""

from dataclasses import astuple
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from meginv.fitting.visibility import visible_projector
from meginv.meshes.template import labels_32k
from meginv.pages import scan_figures
from meginv.pages.coloured_image import ColouredImage
from meginv.pages.cortex import region_figure
from meginv.pages.page import Picture, embed, write_page
from meginv.preprocessing.pipeline import Evidence
from meginv.storage.cache import remembered
from meginv.storage.scan import Scan

_KINDS = {"mag": "magnetometers and axial gradiometers", "grad": "planar gradiometers", "eeg": "electrodes"}


def write_scan_page(scan: Scan, evidence: Evidence, path: Path) -> None:
    visibility = region_visibility(scan)
    geometry, leadfield = _head_pictures(scan, evidence, visibility)
    write_page(
        path,
        "scan.html",
        scan=scan,
        record=scan.provenance,
        seconds=len(scan.y) / scan.sfreq,
        condition=float(np.linalg.cond(scan.H)),
        scalp_is_estimated=evidence.geometry.head.scalp_is_estimated,
        geometry=geometry,
        spectra=[
            embed(
                scan_figures.spectrum_figure(kind, spectra),
                f"spectrum-{kind}",
                f"Mean spectrum of the good {_KINDS[kind]}, before and after cleaning.",
            )
            for kind, spectra in evidence.spectra.items()
        ],
        leadfield=leadfield,
        signal=_signal_pictures(scan, evidence),
        least_seen=[(scan.regions[index], float(visibility[index])) for index in np.argsort(visibility)],
    )


def region_visibility(scan: Scan) -> np.ndarray:
    """From 0 to 1: the share of a region's activity that lies in the row space of H."""
    return np.diag(visible_projector([scan.H]))


def source_amplitudes(scan: Scan) -> np.ndarray:
    """Minimum-norm amplitudes, each over what equal activity everywhere would give; the largest is 1."""
    inverse = np.linalg.pinv(scan.H)
    covariance = np.atleast_2d(np.cov(scan.y[:: 1 + len(scan.y) // 50_000].T))
    amplitudes = np.sqrt(np.sum(inverse @ covariance * inverse, axis=1) / region_visibility(scan).clip(1e-12))
    return amplitudes / amplitudes.max()


def _head_pictures(scan: Scan, evidence: Evidence, visibility: np.ndarray) -> list[list[Picture]]:
    """Of the geometry and of the lead field. They are slow to draw, and alike for all who wear one cap."""
    head = evidence.geometry.head
    inputs = [
        *head.scalp,
        *head.cortex,
        head.shell.vertices,
        head.centre,
        head.labels,
        np.array(scan.regions),
    ]
    inputs += [evidence.head_points, evidence.sensors, evidence.singular_values, visibility]
    inputs += [np.array([len(scan.H), scan.provenance["settings"]["max_condition"]])]

    def draw() -> list[list[tuple]]:
        views = [
            embed(scan_figures.geometry_figure(evidence, view), f"geometry-{number}", f"From {view.name}.")
            for number, view in enumerate(scan_figures.VIEWS, start=1)
        ]
        return [
            list(map(astuple, group)) for group in (views, _leadfield_pictures(scan, evidence, visibility))
        ]

    drawn = remembered("pictures", [*inputs, mpl.__version__], draw)
    return [[Picture(*fields) for fields in group] for group in drawn]


def _leadfield_pictures(scan: Scan, evidence: Evidence, visibility: np.ndarray) -> list[Picture]:
    cut = scan.provenance["settings"]["max_condition"]
    return [
        embed(
            scan_figures.singular_value_figure(evidence.singular_values, len(scan.H), cut),
            "singular-values",
            "Singular values of the lead field. H keeps those above the cut.",
        ),
        embed(
            _region_map(scan, evidence, visibility, "Visibility"),
            "visibility",
            "How well each region is seen: 1 if H tells it from all others, 0 if it leaves no trace.",
        ),
    ]


def _signal_pictures(scan: Scan, evidence: Evidence) -> list[Picture]:
    at_sensors = evidence.sensor_amplitudes / evidence.sensor_amplitudes.max()
    return [
        embed(
            scan_figures.sensor_map(evidence.sensors, at_sensors, "Relative amplitude"),
            "sensor-amplitudes",
            "RMS of the cleaned signal at each sensor, from above. A lone bright sensor is probably noisy.",
        ),
        embed(
            _region_map(scan, evidence, source_amplitudes(scan), "Relative amplitude"),
            "source-amplitudes",
            "Minimum-norm amplitude of each region, corrected for its visibility.",
        ),
    ]


def _region_map(scan: Scan, evidence: Evidence, values: np.ndarray, label: str) -> Figure | ColouredImage:
    if labels_32k(scan) is None:
        return scan_figures.region_map(evidence.geometry.head, values, label)
    return region_figure(values, scan, label)
