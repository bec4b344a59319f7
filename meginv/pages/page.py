"""Templates and figures, joined into one HTML file that needs no network."""

from __future__ import annotations

import base64
import io
import math
import re
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

import jinja2
import matplotlib as mpl

from meginv import __version__
from meginv.analysis.methods.recording import references
from meginv.pages.drawings import ColouredImage, Dots, Plot, Spectra
from meginv.storage.atomic import write_whole
from meginv.words import figures

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct under colour blindness.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#666666"
ZERO_LINE: dict[str, Any] = {"color": "#cccccc", "linewidth": 0.8, "zorder": 0}

Drawing: TypeAlias = "Figure | Plot | Spectra | Dots | ColouredImage | str"  # a string is finished SVG
Drawer = Callable[[], Drawing]


class Picture(NamedTuple):
    """A figure as the `figure` macro shows it. `name` is the name of the file when it is saved."""

    name: str
    caption: str
    uri: str


def new_axes(height: float = 3.4, with_pyplot: bool = False) -> tuple[Figure, Axes]:
    """Make a panel as wide as a journal's column, in inches, which is also legible on a phone.

    Only pyplot's figures can be shown. A page's are not pyplot's, since it would keep them all.
    """
    if with_pyplot:
        from matplotlib.pyplot import figure as new_figure
    else:
        from matplotlib.figure import Figure as new_figure  # type: ignore[assignment]
    figure = new_figure(figsize=(4.4, height), layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def as_figure(drawing: Plot | Spectra | Dots | ColouredImage, ax: Axes | None = None) -> Figure:
    """Draw on the caller's axes, or in a new figure that notebooks and `plt.show()` show."""
    ax = ax or new_axes(drawing.height, with_pyplot=True)[1]
    drawing.draw(ax)
    return cast("Figure", ax.figure.figure)


def embed(drawing: Drawing, name: str, caption: str) -> Picture:
    """Turn a drawing into SVG inside a data URI. The same drawing always gives the same bytes."""
    encoded = base64.b64encode(_svg(drawing, name).encode()).decode()
    return Picture(name, caption, f"data:image/svg+xml;base64,{encoded}")


def _svg(drawing: Drawing, name: str) -> str:
    if isinstance(drawing, str):
        return drawing
    if isinstance(drawing, Spectra | Dots | ColouredImage):
        return filled("image.svg" if isinstance(drawing, ColouredImage) else "axes.svg", **drawing.layout())
    figure = as_figure(drawing, new_axes(drawing.height)[1]) if isinstance(drawing, Plot) else drawing
    with mpl.rc_context({"svg.hashsalt": name}):
        figure.savefig(buffer := io.StringIO(), format="svg", dpi=200, metadata={"Date": None})
    return buffer.getvalue()


def panels(*drawings: Drawing | Drawer) -> str:
    """Set drawings, or what functions draw, side by side as the lettered panels of one SVG figure."""
    parts = []
    for number, drawing in enumerate(drawings):
        svg = _svg(drawing() if callable(drawing) else drawing, f"panel{number}")
        _, height, inside = re.split(r'<svg [^>]*height="([\d.]+)pt"[^>]*>', svg)
        parts.append((float(height), inside))
    return filled("panels.svg", panels=parts)


def plain(name: str) -> str:
    """Keep a user's name for something safe from Matplotlib's reading of dollar signs as mathematics."""
    return name.replace("$", r"\$")


def number(value: Any, digits: int = 2) -> str:
    """Format a number for reading, or give a dash where there is none."""
    if not isinstance(value, int | float) or math.isnan(value):
        return "–"
    return f"{value:z.{digits}f}".replace("-", "−")


def percent(share: float | None, digits: int = 0) -> str:
    """Format a share as a percentage, or give a dash where there is none."""
    return "–" if share is None else f"{number(100 * share, digits)}\N{NO-BREAK SPACE}%"


def filled(template: str, **context: Any) -> str:
    """Fill a template from `templates/`, escaping every value."""
    return _templates().get_template(template).render(version=__version__, **context)


def write_page(path: Path, template: str, **context: Any) -> None:
    write_whole(path, filled(template, **context))


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("meginv.pages"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=number, percent=percent, references=references)
    environment.filters["figures"] = partial(figures, digits=3)
    return environment
