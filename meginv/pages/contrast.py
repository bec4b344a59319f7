"""The page of `meginv contrast`."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from meginv.analysis.contrast import wording
from meginv.analysis.contrast.linear_model import estimate
from meginv.analysis.contrast.results import Results, Row, regional_values, strongest, survives
from meginv.analysis.methods.contrast import methods
from meginv.measures import MEASURES, label
from meginv.meshes.areas import Route, network_areas
from meginv.pages.cortex import region_figure
from meginv.pages.matrices import connection_figure, network_figure, without_diagonal
from meginv.pages.page import (
    BLUE,
    GREY,
    ORANGE,
    ZERO_LINE,
    Drawer,
    Drawing,
    Picture,
    embed,
    new_axes,
    panels,
    plain,
    write_page,
)
from meginv.words import capitalised

_MOST_LISTED, _NEAREST, _MOST_INTERVALS, _MOST_MAPS = 15, 5, 8, 4


def write_contrast_page(path: Path, results: Results, messages: list[str]) -> None:
    found = wording.in_order(results)
    listed = strongest(results.rows) if results.hypothesis else found or strongest(results.rows)[:_NEAREST]
    first = (found or listed)[:1]
    others = [name for name in dict.fromkeys(row["measure"] for row in found) if name != first[0]["measure"]]
    write_page(
        path,
        "contrast.html",
        column=results.study.column,
        findings=wording.findings(results),
        messages=messages,
        effect=results.study.direction,
        answer=_answer(results, first[0]) if first else None,
        heading="The tests" if results.hypothesis else "Findings" if found else "The nearest to a finding",
        rows=[{**row, "name": wording.subject_of(row)} for row in listed[:_MOST_LISTED]],
        listed_in_words=[wording.sentence(row, results) for row in listed[:_MOST_LISTED]],
        n_tests=len(results.rows),
        n_listed=len(listed),
        were_picked=not results.hypothesis,
        maps=[
            embed(_effect_map(results, name), f"{name}-map", f"{MEASURES[name].meaning} {_about_map(name)}")
            for name in others[:_MOST_MAPS]
        ],
        methods=methods(results),
    )


def _answer(results: Results, row: Row) -> Picture:
    study, name = results.study, row["measure"]
    unit, siblings = "block" if study.of_blocks else "person", results.of(row["level"], name)
    drawers: list[Drawer] = [partial(_people, results, row), partial(_effect_map, results, name)]
    subject = wording.subject_of(row)
    caption = f"a, {capitalised(subject)}, with a dot for each {unit}"
    caption += " and no adjustment for covariates" * bool(study.covariates) + f". b, {_about_map(name)}"
    if len(siblings) > 1:
        drawers.append(partial(_intervals, strongest(siblings)[:_MOST_INTERVALS]))
        caption += (
            " c, The strongest tests of this measure, with 95 % intervals. Filled dots survive correction."
        )
    return embed(panels(*drawers), "result", caption)


def _effect_label(name: str) -> str:
    return plain(label(name, MEASURES[name].effect_unit))


def _about_map(name: str) -> str:
    if MEASURES[name].of == "region":
        return "The effect in each region, with no threshold."
    return "The mean effect on the connections between networks, with no threshold."


def _effect_map(results: Results, name: str) -> Drawing:
    study, first, title = results.study, results.study.members[0], f"Effect on {_effect_label(name)}"

    def effects(values: np.ndarray) -> np.ndarray:
        found = estimate(study.design, study.to_people @ values)
        return np.where(found.varies, found.effect, np.nan)

    values, networks = regional_values(study.members, name), network_areas(first.regions)
    if MEASURES[name].of == "region":
        return region_figure(effects(values), first, title, signed=True)
    if not networks:
        matrix = effects(values.reshape(len(values), -1)).reshape(values.shape[1:])
        return connection_figure(without_diagonal(matrix), first.regions, title)
    means = np.array([Route(source, target).mean(values) for target in networks for source in networks])
    return network_figure(effects(means.T).reshape(len(networks), -1), [one.name for one in networks], title)


def _intervals(rows: list[Row]) -> Figure:
    figure, axes = new_axes()
    for place, row in enumerate(rows):
        face = BLUE if survives(row) else "white"
        dot = axes.errorbar(
            row["effect"], -place, None, row["high"] - row["effect"], "o", color=BLUE, mfc=face, ms=4
        )
        if row["effect_minimum_norm"] is not None:
            (cross,) = axes.plot(row["effect_minimum_norm"], -place - 0.25, "x", color=ORANGE, markersize=4)
            axes.legend(
                [dot, cross], ["Model", "Minimum norm"], frameon=False, ncols=2, loc=(0.1, 1), fontsize=7
            )
    axes.axvline(0, **ZERO_LINE)
    axes.set_yticks(-np.arange(len(rows)), [plain(wording.place_of(row)) for row in rows], fontsize=7)
    axes.set(ylim=(0.3 - len(rows), 0.7), xlabel=f"Effect on {_effect_label(rows[0]['measure'])}")
    axes.locator_params("x", nbins=4)
    return figure


def _people(results: Results, row: Row) -> Figure:
    study, name, (figure, axes) = results.study, row["measure"], new_axes()
    tested = next(one for one in results.tests if one[:4] == tuple(row.values())[:4])
    model, simple = study.to_people @ tested.values, tested.minimum_norm
    is_level = MEASURES[name].is_logged and not (study.paired or study.change or "-" in row["target"])
    shown = np.exp if is_level else np.asarray
    axes.set(
        yscale="log" if is_level else "linear", ylabel=plain(label(name)) if is_level else _effect_label(name)
    )
    if study.paired:
        columns = {"Model": model} | ({} if simple is None else {"Minimum norm": study.to_people @ simple})
        axes.plot(np.array(list(columns.values())), color=GREY, linewidth=0.4, alpha=0.6)
        axes.axhline(0, **ZERO_LINE)
        axes.set_xlabel(plain(study.direction))
    elif study.levels:
        columns = {plain(level): model[study.design.tested == k] for k, level in enumerate(study.levels)}
    else:
        axes.plot(study.design.tested, shown(model), "o", color=BLUE, alpha=0.75, markersize=4)
        axes.set_xlabel(plain(study.column))
        return figure
    for place, (values, colour) in enumerate(zip(columns.values(), (BLUE, ORANGE), strict=False)):
        jitter = np.random.default_rng(0).uniform(-0.15, 0.15, len(values)) * (not study.paired)
        axes.plot(place + jitter, shown(values), "o", color=colour, alpha=0.75, markersize=4)
        axes.hlines(shown(np.nanmean(values)), place - 0.25, place + 0.25, color="black")
    axes.set_xticks(range(len(columns)), list(columns))
    axes.set_xlim(-0.6, len(columns) - 0.4)
    return figure
