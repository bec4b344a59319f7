"""The page of `meginv compare-scans`."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import squareform

from meginv.analysis.comparison import wording
from meginv.analysis.comparison.members import Member, family_numbers, subject_numbers
from meginv.analysis.comparison.similarity import pairs_by_kind
from meginv.analysis.comparison.summary import COVARIANCE, Reliability, entries_of
from meginv.analysis.methods.comparison import methods
from meginv.analysis.results.values import network_means
from meginv.measures import WEIGHTS
from meginv.meshes.areas import regions_by_network
from meginv.pages.matrices import connection_figure, matrix_figure, network_figure
from meginv.pages.page import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    ZERO_LINE,
    Picture,
    embed,
    new_axes,
    panels,
    write_page,
)

_MOST_DOTS = 300
_MOST_NAMED_SUBJECTS = 20
_MOST_PIXELS = 600


def write_comparison_page(
    path: Path, summary: dict[str, Any], members: list[Member], results: dict[str, Reliability]
) -> None:
    rows = wording.worth_reading(summary)
    compared = [name for name in rows if np.isfinite(results[name].pairs).any()]
    drawn = [name for name in ("frequency", "alpha_power", "Wp", COVARIANCE) if name in compared][:3]
    first, answer = members[0], None
    if drawn:
        figure = panels(*(partial(_distribution, name, results[name], members) for name in drawn))
        answer = embed(figure, "reliability", "The correlation of each pair of fits. Bars are means.")
    write_page(
        path,
        "comparison.html",
        summary=summary,
        findings=wording.findings(summary),
        answer=answer,
        reasons=wording.reasons(summary),
        methods=methods(summary, members),
        messages=summary["notices"] + wording.failures(summary) + summary["warnings"],
        null_limits=wording.NULL_LIMITS,
        entries=entries_of(summary),
        rows=rows,
        similarities=[_similarity(name, results[name], members) for name in WEIGHTS if name in compared],
        group_means=_maps({name: results[name].group_mean for name in WEIGHTS}, first, "Group mean", None),
        iccs=_maps({name: results[name].icc for name in WEIGHTS}, first, "ICC(1,1)", (0, 1)),
    )


def _distribution(name: str, result: Reliability, members: list[Member]) -> Figure:
    masks = pairs_by_kind(subject_numbers(members), family_numbers(members)).values()
    within, between, relatives = (result.pairs[squareform(mask, checks=False)] for mask in masks)
    kinds = {
        "Same\nsubject": (within, BLUE),
        **({"Relatives": (relatives, GREY)} if len(relatives) else {}),
        "Different\nsubjects": (between, ORANGE),
    }
    if (null := result.summary.get("null")) and null["n"]:
        kinds["Same lead\nfield only"] = (np.array(null["values"], float), GREEN)
    figure, axes = new_axes()
    labels = []
    for position, (label, (values, colour)) in enumerate(kinds.items()):
        values = values[np.isfinite(values)]
        labels.append(f"{label}\n(n = {len(values):,})")
        if len(values) > _MOST_DOTS:
            counts, edges = np.histogram(values, 40)
            half = 0.35 * counts / counts.max()
            centres = (edges[1:] + edges[:-1]) / 2
            axes.fill_betweenx(centres, position - half, position + half, color=colour, linewidth=0.5)
        else:
            jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(values))
            axes.scatter(position + jitter, values, 16, colour, alpha=0.75, linewidths=0)
        if len(values):
            axes.hlines(values.mean(), position - 0.38, position + 0.38, color="black")
    axes.axhline(0, **ZERO_LINE)
    axes.set_xticks(range(len(kinds)), labels)
    axes.set(ylabel=f"Correlation of {wording.title_of(name)} (r)", xlim=(-0.6, len(kinds) - 0.4))
    axes.set_ylim(top=1.02)
    return figure


def _similarity(name: str, result: Reliability, members: list[Member]) -> Picture:
    matrix = squareform(result.pairs)
    np.fill_diagonal(matrix, np.nan)
    caption = f"Correlation of {name} between fits. A subject's scans form a block on the diagonal."
    if len(matrix) > _MOST_PIXELS:
        caption += f" The first {_MOST_PIXELS} of {len(matrix)} fits are shown; pairs.csv has all."
    shown = matrix[:_MOST_PIXELS, :_MOST_PIXELS]
    subjects = np.array([member.subject for member in members])
    blocks = {
        _tick(subject): np.flatnonzero(subjects == subject) for subject in dict.fromkeys(subjects.tolist())
    }
    is_named = len(set(subjects)) == len(blocks) <= _MOST_NAMED_SUBJECTS and len(matrix) <= _MOST_PIXELS
    titles = ("Subject", "Subject") if is_named else ("Fit, in order of subject",) * 2
    limits = 0, max(0.1, np.nanmax(result.pairs))
    figure = matrix_figure(shown, blocks if is_named else {}, f"Correlation of {name} (r)", limits, titles)
    return embed(figure, f"{name}-similarity", caption)


def _tick(name: str) -> str:
    return name if len(name) <= 12 else f"{name[:5]}…{name[-6:]}"


def _maps(
    matrices: dict[str, np.ndarray | None], first: Member, what: str, limits: tuple[float, float] | None
) -> list[Picture]:
    networks = regions_by_network(first.regions)
    pictures = []
    for name, matrix in matrices.items():
        if matrix is None:
            continue
        label = f"{what} of {name}"
        if networks:
            means = np.array([list(row.values()) for row in network_means(matrix, networks).values()], float)
            figure = network_figure(means, list(networks), label, limits)
        else:
            figure = connection_figure(matrix, first.regions, label, limits)
        stem = f"{name}-{what.split('(')[0].lower().replace(' ', '-')}"
        pictures.append(embed(figure, stem, f"{label}, by {'network' if networks else 'connection'}."))
    return pictures
