"""The page on which a user checks one scan. Positions are in the head frame."""

from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from meginv.fitting.checks import visible_projector
from meginv.meshes.surfaces import Surface, unit
from meginv.meshes.template import labels_32k
from meginv.pages.cortex import region_figure
from meginv.pages.page import BLUE, GREY, ORANGE, RED, Drawing, Picture, embed, new_axes, write_page
from meginv.preprocessing.anatomy.head import Head
from meginv.preprocessing.pipeline import Evidence
from meginv.storage.cache import disk_cached
from meginv.storage.scan import Scan

_UNITS = {"mag": (1e15, "fT"), "grad": (1e13, "fT/cm"), "eeg": (1e6, "µV")}
_MAX_TRIANGLES = 60_000

_KINDS = {"mag": "magnetometers and axial gradiometers", "grad": "planar gradiometers", "eeg": "electrodes"}
_CAPTIONS = {
    "singular-values": "Singular values of the lead field. H keeps those above the cut.",
    "visibility": "How well each region is seen: 1 if H tells it from all others, 0 if it leaves no trace.",
    "sensor-amplitudes": "RMS of the cleaned signal at each sensor, from above. A lone bright sensor is "
    "probably noisy.",
    "source-amplitudes": "Minimum-norm amplitude of each region, corrected for its visibility.",
}


class View(NamedTuple):
    """A view of the head. The rows of `axes` point to the picture's right, to its top, and at the viewer."""

    name: str
    axes: np.ndarray
    left: str
    right: str


ABOVE = View("above", np.eye(3), "Left", "Right")
VIEWS = (
    View("the left", np.array([[0, -1, 0], [0, 0, 1], [-1, 0, 0]]), "Front", "Back"),
    View("behind", np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]]), "Left", "Right"),
    ABOVE,
)
_FROM_RIGHT = View("the right", np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]]), "Back", "Front")


def geometry_figure(evidence: Evidence, view: View) -> Figure:
    figure, axes = _view_axes(view)
    head = evidence.geometry.head
    _draw_surface(axes, head.scalp, view, np.array([0.96, 0.9, 0.84]), 0.15)
    _draw_surface(axes, head.cortex, view, np.array([0.75, 0.75, 0.78]), 0.55)
    depth = (head.shell.vertices - head.centre) @ view.axes[2]
    rim = _seen(head.shell.vertices[np.abs(depth) < 0.003], view)
    _dots(axes, rim, s=1, color=GREY, label="Skull")
    if len(evidence.head_points):
        points = evidence.head_points[:: 1 + len(evidence.head_points) // 300]
        _dots(axes, _seen(points, view), s=2, color=RED, label="Head points")
    is_near = (evidence.sensors - head.centre) @ view.axes[2] > -0.01
    _dots(axes, _seen(evidence.sensors[is_near], view), s=9, color=BLUE, label="Sensors")
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small", markerscale=2)
    return figure


def region_map(scan: Scan, head: Head, values: np.ndarray, label: str) -> Drawing:
    """Paint values by region on the template, or on the head's own cortex if the atlas has no template."""
    if labels_32k(scan) is None:
        return own_cortex_map(head, values, label)
    return region_figure(values, scan, label)


def own_cortex_map(head: Head, values: np.ndarray, label: str) -> Figure:
    """Draw the lateral views above the medial ones."""
    figure, axes = new_axes(2.9)
    scale = ScalarMappable(Normalize(0, values.max()))
    colours = np.vstack([scale.to_rgba(values)[:, :3], [0.8, 0.8, 0.8]])  # label -1 takes the last row
    vertices, triangles = head.cortex.vertices - head.centre, head.cortex.triangles
    edges = coo_array((np.ones(len(triangles)), triangles.T[:2]), shape=(len(vertices),) * 2)
    piece = connected_components(edges + coo_array((edges.data, triangles.T[1:]), shape=edges.shape))[1]
    is_left = piece[triangles[:, 0]] == piece[0]
    _, length, height = 1.08 * np.ptp(vertices, axis=0)
    for column, side in enumerate((triangles[is_left], triangles[~is_left])):
        for row in (0, 1):
            view = VIEWS[0] if row == column else _FROM_RIGHT
            shift = view.axes.T @ [column * length, -row * height, 0]
            _draw_surface(axes, Surface(vertices + shift, side), view, colours[head.labels[side[:, 0]]], 0.3)
    axes.set_aspect("equal")
    axes.set_xticks([0, 1000 * length], ["Left", "Right"])
    axes.set_yticks([0, -1000 * height], ["Lateral", "Medial"], rotation=90, va="center")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    figure.colorbar(scale, ax=axes, label=label, shrink=0.8)
    return figure


def sensor_map(positions: np.ndarray, values: np.ndarray, label: str) -> Figure:
    """Draw values at sensors, from above. Low ones are moved outward so that none is hidden."""
    figure, axes = _view_axes(ABOVE)
    centre = (positions.min(axis=0) + positions.max(axis=0)) / 2
    centre[2] = np.quantile(positions[:, 2], 0.1)
    directions = unit(positions - centre)
    flat = unit(directions[:, :2]) * np.arccos(directions[:, 2].clip(-1, 1))[:, None]
    order = np.argsort(values)
    dots = _dots(axes, flat[order], c=values[order], s=np.clip(9000 / len(values), 8, 90), vmin=0)
    axes.set(xticks=[], yticks=[], xlabel="", ylabel="")
    axes.spines[:].set_visible(False)
    figure.colorbar(dots, ax=axes, label=label, shrink=0.8, pad=0.12)
    return figure


def spectrum_picture(kind: str, spectra: tuple[tuple[np.ndarray, np.ndarray], ...]) -> Picture:
    figure, axes = new_axes()
    factor, name = _UNITS[kind]
    for (hertz, power), label, colour in zip(spectra, ("Before", "After"), (ORANGE, BLUE), strict=True):
        axes.semilogy(hertz, factor * np.sqrt(power), color=colour, label=label, linewidth=1)
    axes.set_ylim(bottom=max(axes.get_ylim()[0], 1e-3 * factor * np.sqrt(np.median(spectra[0][1]))))
    axes.set(xlabel="Frequency (Hz)", ylabel=f"{name} / √Hz")
    axes.legend(frameon=False)
    caption = f"Mean spectrum of the good {_KINDS[kind]}, before and after cleaning."
    return embed(figure, f"spectrum-{kind}", caption)


def singular_value_figure(values: np.ndarray, n_kept: int, max_condition: float) -> Figure:
    figure, axes = new_axes()
    numbers = np.arange(1, len(values) + 1)
    axes.semilogy(numbers[:n_kept], values[:n_kept], ".", color=BLUE, label=f"Kept ({n_kept})")
    axes.semilogy(numbers[n_kept:], values[n_kept:], ".", color=GREY, label="Removed")
    axes.axhline(1 / max_condition, color=RED, linewidth=1, label=f"Cut at 1/{max_condition:g}")
    axes.set_ylim(max(axes.get_ylim()[0], 1e-4 / max_condition), 1.5)
    axes.set(xlabel="Component", ylabel="Singular value, relative to the largest")
    axes.legend(frameon=False)
    return figure


def _view_axes(view: View) -> tuple[Figure, Axes]:
    figure, axes = new_axes(3.9)
    axes.set_aspect("equal")
    axes.set(xlabel="mm", ylabel="mm")
    axes.set_title("Front" if view is ABOVE else "Top", fontsize="medium")
    for x, text, side in ((0.02, view.left, "left"), (1.0, view.right, "right")):
        axes.text(x, 0.97, text, transform=axes.transAxes, ha=side, va="top")
    axes.margins(0.08)
    return figure, axes


def _dots(axes: Axes, points: np.ndarray, **style: Any) -> PathCollection:
    return axes.scatter(points[:, 0], points[:, 1], rasterized=True, **style)


def _seen(points: np.ndarray, view: View) -> np.ndarray:
    return 1000 * points @ view.axes[:2].T


def _draw_surface(axes: Axes, surface: Surface, view: View, colour: np.ndarray, contrast: float) -> None:
    corners = (surface.vertices @ view.axes.T)[surface.triangles] * 1000
    facing = unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))[:, 2]
    shown = np.flatnonzero(facing > 0)
    shown = shown[np.argsort(corners[shown, :, 2].mean(axis=1))]
    stride = 1 + len(shown) // _MAX_TRIANGLES  # a dense mesh is thinned, and its edges fill the gaps
    shown = shown[::stride]
    colours = np.broadcast_to(colour, (len(corners), 3))[shown] * (1 - contrast * (1 - facing[shown, None]))
    style: dict[str, Any] = {"color": colours, "linewidths": 0.3 * stride, "rasterized": True, "zorder": 0.5}
    axes.add_collection(PolyCollection(corners[shown, :, :2], **style))  # type: ignore[arg-type]
    axes.autoscale_view()


def write_scan_page(scan: Scan, evidence: Evidence, path: Path) -> None:
    visibility, head, amplitudes = region_visibility(scan), evidence.geometry.head, evidence.sensor_amplitudes
    geometry, leadfield = _head_pictures(scan, evidence, visibility)
    at_sensors = sensor_map(evidence.sensors, amplitudes / amplitudes.max(), "Relative amplitude")
    at_sources = region_map(scan, head, source_amplitudes(scan), "Relative amplitude")
    write_page(
        path,
        "scan.html",
        scan=scan,
        record=scan.provenance,
        seconds=len(scan.y) / scan.sfreq,
        condition=float(np.linalg.cond(scan.H)),
        scalp_is_estimated=head.scalp_is_estimated,
        geometry=geometry,
        spectra=[spectrum_picture(kind, spectra) for kind, spectra in evidence.spectra.items()],
        leadfield=leadfield,
        signal=[_picture(at_sensors, "sensor-amplitudes"), _picture(at_sources, "source-amplitudes")],
        least_seen=[(scan.regions[index], float(visibility[index])) for index in np.argsort(visibility)],
    )


def _picture(drawing: Drawing, name: str) -> Picture:
    return embed(drawing, name, _CAPTIONS[name])


def region_visibility(scan: Scan) -> np.ndarray:
    """Give the share of each region's activity that lies in the row space of H."""
    return np.diag(visible_projector([scan.H]))


def source_amplitudes(scan: Scan) -> np.ndarray:
    """Give minimum-norm amplitudes, each over what equal activity everywhere would give. The largest is 1."""
    inverse = np.linalg.pinv(scan.H)
    covariance = np.atleast_2d(np.cov(scan.y[:: 1 + len(scan.y) // 50_000].T))
    amplitudes = np.sqrt(np.sum(inverse @ covariance * inverse, axis=1) / region_visibility(scan).clip(1e-12))
    return amplitudes / amplitudes.max()


def _head_pictures(scan: Scan, evidence: Evidence, visibility: np.ndarray) -> list[list[Picture]]:
    """Draw the geometry and the lead field, or recall them: they are slow, and alike under one cap."""
    head, cut = evidence.geometry.head, scan.provenance["settings"]["max_condition"]
    inputs = [*head.scalp, *head.cortex, head.shell.vertices, head.centre, head.labels, evidence.head_points]
    inputs += [
        evidence.sensors,
        evidence.singular_values,
        visibility,
        np.array(scan.regions),
        np.array([len(scan.H), cut]),
    ]

    def draw() -> list[list[Picture]]:
        views = [
            embed(geometry_figure(evidence, view), f"geometry-{number}", f"From {view.name}.")
            for number, view in enumerate(VIEWS, start=1)
        ]
        values = _picture(
            singular_value_figure(evidence.singular_values, len(scan.H), cut), "singular-values"
        )
        return [views, [values, _picture(region_map(scan, head, visibility, "Visibility"), "visibility")]]

    drawn = disk_cached("pictures", [*inputs, mpl.__version__], draw)
    return [[Picture(*fields) for fields in group] for group in drawn]
