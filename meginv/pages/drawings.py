"""What a figure shows, apart from where it is drawn. Each kind can draw itself on Matplotlib's axes.

Matplotlib takes half a second to load its axes and a fifth for each figure, and a fit's page has twenty.
So images, spectra and dots can also give the fields of an SVG template, from which a page takes them.
"""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LogNorm, Normalize, to_rgb
from matplotlib.ticker import LogLocator, MaxNLocator
from PIL import Image

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = 250  # of the colour map; a palette's other entries are free for fixed colours
_SHADE_STEP = 5  # of 255; finer steps would double the size of a page
_WIDTH, _MARGIN, _BAR_ROOM, _LETTER = 317, 6, 72, 4.9  # points
_HERTZ, _REGIONS = "Frequency (Hz)", "Region, in the file's order"

Ticks = Sequence[tuple[float, str]]  # each with its place, as a share of the image's side


class Plot(NamedTuple):
    """Any other figure: the function that draws it, and its height in inches."""

    draw: Callable[[Axes], None]
    height: float = 3.4


@dataclass(frozen=True, eq=False)
class Spectra:
    """Curves of decibels against frequency, on a logarithmic axis."""

    frequencies: np.ndarray  # all above zero
    decibels: dict[str, np.ndarray]
    colours: Sequence[str]  # one for each curve
    label: str
    unused: Sequence[tuple[float, float]]  # bands to shade
    depth: float = np.inf  # how far below the highest point the axis may reach
    height = 3.4

    def _scales(self) -> tuple[Any, Any]:
        """Give the functions from a frequency, and from a level, to a share of its axis."""
        low, high = np.min(levels := list(self.decibels.values())), np.max(levels)
        across = LogNorm(self.frequencies.min() / 1.15, self.frequencies.max() * 1.15, clip=True)
        return across, Normalize(max(low - 1, high - self.depth), high + 1)

    def draw(self, axes: Axes) -> None:
        across, up = self._scales()
        for (name, level), colour in zip(self.decibels.items(), self.colours, strict=True):
            axes.plot(self.frequencies, level, color=colour, label=name)
        for edges in self.unused:
            axes.axvspan(*across.inverse(across(edges)), color="#e0e0e0", linewidth=0)
        axes.set(xscale="log", xlim=(across.vmin, across.vmax), ylim=(up.vmin, up.vmax))
        axes.set(xlabel=_HERTZ, ylabel=self.label)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.legend(frameon=False)

    def layout(self) -> dict[str, object]:
        """Give the fields of the template `axes.svg`. Places are shares of the axes."""
        across, up = self._scales()
        points = [np.c_[across(self.frequencies), up(level)].round(4) for level in self.decibels.values()]
        return _axes(across, up, _HERTZ, self.label) | {
            "curves": list(zip(self.decibels, self.colours, points, strict=True)),
            "unused": [across(edges) for edges in self.unused],
        }


@dataclass(frozen=True, eq=False)
class Dots:
    """A value for each region, in order. Those that are NaN are left out."""

    values: np.ndarray
    colours: np.ndarray  # one for each
    limits: tuple[float, float]
    label: str
    is_log: bool
    height = 2.9

    def draw(self, axes: Axes) -> None:
        axes.ticklabel_format(useOffset=False)
        for colour in dict.fromkeys(self.colours):
            own = np.flatnonzero(self.colours == colour)
            axes.plot(own + 1, self.values[own], ".", color=colour)
        axes.set(xlabel=_REGIONS, ylabel=self.label, yscale="log" if self.is_log else "linear")
        axes.locator_params("x", integer=True)

    def layout(self) -> dict[str, object]:
        """Give the fields of the template `axes.svg`."""
        scale: Any = LogNorm if self.is_log else Normalize
        across, up = Normalize(0, len(self.values) + 1), scale(*scale(*self.limits).inverse([-0.05, 1.05]))
        own = np.flatnonzero(np.isfinite(self.values))
        dots = zip(across(own + 1.0), up(self.values[own]), self.colours[own], strict=True)
        return _axes(across, up, _REGIONS, self.label) | {"dots": list(dots)}


def _axes(across: Any, up: Any, below: str, label: str) -> dict[str, object]:
    """Give the fields of the template `axes.svg`, for empty axes with these scales."""
    columns, rows = ([(scale(tick), text) for tick, text in _ticks(scale).items()] for scale in (across, up))
    empty: dict[str, object] = {"curves": [], "unused": [], "dots": []}
    return empty | {"columns": columns, "rows": rows, "below": below, "label": label}


@dataclass(frozen=True, eq=False)
class ColouredImage:
    """A map or a matrix, whose `cells` are indices into `values`. An index in `fixed` has that colour."""

    cells: np.ndarray
    values: np.ndarray
    fixed: dict[str, np.ndarray]
    limits: tuple[float, float]
    cmap: str | Colormap
    label: str
    columns: Ticks
    rows: Ticks
    light: np.ndarray | None = None  # on each pixel, from 0 to 1
    rules: Sequence[float] = ()
    titles: tuple[str, str] | None = None  # of the axes of a matrix
    is_log: bool = False

    @property
    def height(self) -> float:
        return 3.7 if self.titles else 2.9

    def _scale(self) -> Any:
        norm = LogNorm if self.is_log and self.limits[0] > 0 else Normalize
        cmap = mpl.colormaps.get_cmap(self.cmap).with_extremes(bad=next(iter(self.fixed)))
        return ScalarMappable(norm(*self.limits), cmap)

    def _beyond(self) -> tuple[bool, bool]:
        """Say whether any value that is drawn lies above the limits, and below them."""
        drawn = np.delete(self.values, np.concatenate([*self.fixed.values()]))
        return bool((drawn > self.limits[1]).any()), bool((drawn < self.limits[0]).any())

    def draw(self, axes: Axes) -> None:
        """Draw it with Matplotlib. A matrix keeps its values, which the pointer then shows."""
        scale, (height, width) = self._scale(), self.cells.shape
        place: dict[str, Any] = {"interpolation": "none", "extent": (0.5, width + 0.5, height + 0.5, 0.5)}
        axes.set_xticks([0.5 + at * width for at, _ in self.columns], [name for _, name in self.columns])
        axes.set_yticks([0.5 + at * height for at, _ in self.rows], [n for _, n in self.rows], va="center")
        if self.titles:
            scale = axes.imshow(self.values[self.cells], scale.cmap, scale.norm, **place)
            axes.set(xlabel=self.titles[0], ylabel=self.titles[1])
            axes.tick_params(labelsize="small")
        else:
            colours = scale.to_rgba(self.values)[:, :3]
            for colour, indices in self.fixed.items():
                colours[indices] = to_rgb(colour)
            light = 1 if self.light is None else self.light[..., None]
            axes.imshow((255 * colours[self.cells] * light).astype(np.uint8), **place)
            axes.tick_params(length=0)
        axes.tick_params("x" if self.titles else "y", labelrotation=90)
        axes.spines[:].set_visible(bool(self.titles))
        for at in self.rules:
            axes.axhline(0.5 + at * height, color="black", linewidth=0.4)
            axes.axvline(0.5 + at * width, color="black", linewidth=0.4)
        above, below = self._beyond()
        extend = [["neither", "max"], ["min", "both"]][below][above]
        bar = axes.figure.colorbar(scale, ax=axes, label=self.label, shrink=0.8, extend=extend)
        bar.set_ticks(list(marks := _ticks(scale.norm)), labels=list(marks.values()))
        bar.minorticks_off()

    def layout(self) -> dict[str, object]:
        """Give the fields of the template `image.svg`."""
        scale, names = self._scale(), max((len(name) for _, name in self.rows), default=0) * _LETTER
        margin = names + 24 if self.titles else 20  # on the left, and below
        width = _WIDTH - margin - _BAR_ROOM
        height = width * len(self.cells) / self.cells.shape[1]
        codes = (np.nan_to_num(np.ma.filled(scale.norm(self.values), 0)).clip(0, 1) * (_LEVELS - 1)).round()
        for number, indices in enumerate(self.fixed.values()):
            codes[indices] = _LEVELS + number
        palette = scale.cmap(np.linspace(0, 1, _LEVELS), bytes=True)[:, :3].tobytes()
        palette += b"".join(bytes.fromhex(colour[1:]) for colour in self.fixed)
        return vars(self) | {
            "size": (_WIDTH, height + margin + _MARGIN),
            "box": (margin, _MARGIN, width, height),
            "image": _png(codes.astype(np.uint8)[self.cells], palette),
            "shading": None if self.light is None else _shading(self.light.tobytes(), self.light.shape),
            "bar": _png(np.arange(_LEVELS, dtype=np.uint8)[::-1, None], palette),
            "ticks": [(1 - float(scale.norm(tick)), text) for tick, text in _ticks(scale.norm).items()],
            "beyond": self._beyond(),
            "ends": [palette[3 * k : 3 * k + 3].hex() for k in (_LEVELS - 1, 0)],
        }


def _ticks(norm: Any) -> dict[float, str]:
    """Choose round values within a scale's limits, and write each."""
    low, high = norm.vmin, norm.vmax
    ticks: Any = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high)
    ticks = np.round(ticks, 6 - int(np.log10(high - low)))
    if isinstance(norm, LogNorm) and high > 4 * low:
        steps = (1,) if high > 300 * low else (1, 3) if high > 50 * low else (1, 2, 5)
        ticks = LogLocator(subs=steps, numticks=99).tick_values(low, high)
    return {tick: f"{tick + 0:.6g}".replace("-", "−") for tick in ticks if low <= tick <= high}


@lru_cache(2)
def _shading(light: bytes, shape: tuple[int, ...]) -> str:
    darkness = ((1 - np.frombuffer(light, np.float32).reshape(shape)) * 255 / _SHADE_STEP).round()
    palette = b"".join(bytes([0, 0, 0, alpha]) for alpha in range(0, 256, _SHADE_STEP))
    return _png(darkness.astype(np.uint8), palette, "RGBA")


def _png(codes: np.ndarray, palette: bytes, mode: str = "RGB") -> str:
    image, buffer = Image.fromarray(codes), io.BytesIO()
    image.putpalette(palette, mode)
    image.save(buffer, "png")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
