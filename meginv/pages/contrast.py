"""The page of `meginv contrast`."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from meginv.analysis.contrast import wording
from meginv.analysis.contrast.measures import LEVELS, MEASURES
from meginv.analysis.contrast.results import Results, Row, strongest, survives
from meginv.analysis.results.values import WEIGHTS
from meginv.meshes.networks import regions_by_network
from meginv.pages.cortex import region_figure
from meginv.pages.matrices import connection_figure, network_figure
from meginv.pages.page import BLUE, GREY, ORANGE, RED, Picture, embed, new_axes, plain, write_page

_MOST_DOTTED, _MOST_LISTED, _MOST_PAIRS = 4, 30, 10


def write_contrast_page(path: Path, results: Results, messages: list[str]) -> None:
    general = wording.general_changes(results)
    found = sorted(
        results.found("network") + results.found("region"), key=lambda row: row["measure"] in general
    )
    dotted = found[:_MOST_DOTTED] or strongest(results.of("network") or results.rows)[:2]
    measures = dict.fromkeys(row["measure"] for row in results.rows)
    write_page(
        path,
        "contrast.html",
        column=results.study.column,
        unit="block" if results.study.of_blocks else "person",
        findings=wording.findings(results),
        messages=messages,
        effect=results.study.direction,
        sections={
            name: _weights(results, name) if name in WEIGHTS else _local(results, name) for name in measures
        },
        measures=MEASURES,
        dots=[_people(results, row) for row in dotted],
        rows=[
            row | {"name": wording.subject_of(row), "unit": MEASURES[row["measure"]][1]}
            for row in found[:_MOST_LISTED]
        ],
        n_found=len(found),
        methods=wording.methods(results),
    )


def _with_unit(text: str, measure: str) -> str:
    return plain(f"{text} ({unit})" if (unit := MEASURES[measure][1]) else text)


def effect_label(results: Results, measure: str) -> str:
    return _with_unit(f"{MEASURES[measure][0]}, {results.study.direction}", measure)


def effect_map(results: Results, measure: str, key: str = "effect") -> np.ndarray:
    rows = {row["target"]: row[key] for row in results.of("region", measure)}
    return np.array([rows.get(region, np.nan) for region in results.study.members[0].regions])


def _local(results: Results, measure: str) -> list[Picture]:
    first, label = results.study.members[0], effect_label(results, measure)
    effect, low, high = (effect_map(results, measure, key) for key in ("effect", "low", "high"))
    hidden = np.isnan(effect)
    maps = {
        "map": (
            effect,
            "The effect in each region." + " Grey where there was no test." * bool(hidden.any()),
        ),
        "least": (
            np.clip(0, low, high),
            "The least effect within each region's 95 % interval; white where that holds zero.",
        ),
    }
    if not any(row["measure"] == measure for level in LEVELS for row in results.found(level)):
        del maps["least"]
    pictures = [
        embed(
            region_figure(
                values, first, label, signed=True, reach=np.abs(np.nan_to_num(effect)).max(), hidden=hidden
            ),
            f"{measure}-{name}",
            text,
        )
        for name, (values, text) in maps.items()
    ]
    if rows := results.of("network", measure):
        figure = _intervals(rows, [row["target"] for row in rows], label)
        pictures.insert(
            0,
            embed(
                figure, f"{measure}-by-network", "By network, with 95 % intervals. Red survives correction."
            ),
        )
    return pictures


def _weights(results: Results, measure: str) -> list[Picture]:
    regions, label = results.study.members[0].regions, effect_label(results, measure)
    networks, rows = list(regions_by_network(regions)), results.of("network", measure)
    if not rows:
        matrix, number = np.full((len(regions),) * 2, np.nan), {name: k for k, name in enumerate(regions)}
        for row in results.of("region", measure):
            matrix[number[row["target"]], number[row["source"]]] = row["effect"]
        return [embed(connection_figure(matrix, regions, label), measure, "The effect in each connection.")]
    effects = {target: dict.fromkeys(networks) for target in networks}
    for row in rows:
        effects[row["target"]][row["source"]] = row["effect"]
    figure, first = network_figure(effects, label), strongest(rows)[:_MOST_PAIRS]
    for row in (row for row in rows if survives(row)):
        place = (networks.index(row[key]) + 1 for key in ("source", "target"))
        figure.axes[0].plot(*place, "*", color="black", markeredgecolor="white", markersize=11)
    intervals = _intervals(first, [f"{row['source']} → {row['target']}" for row in first], label)
    return [
        embed(figure, f"{measure}-by-network", "Mean effect between networks. A star survives correction."),
        embed(
            intervals,
            f"{measure}-intervals",
            "The strongest pairs, with 95 % intervals. Red survives correction.",
        ),
    ]


def _intervals(rows: list[Row], names: list[str], label: str) -> Figure:
    figure, axes = new_axes(2.9)
    for place, row in enumerate(rows):
        colour = RED if survives(row) else GREY
        axes.errorbar(
            row["effect"], -place, xerr=row["high"] - row["effect"], fmt="o", color=colour, markersize=4
        )
    axes.axvline(0, color="#cccccc", linewidth=0.8, zorder=0)
    axes.set_yticks(-np.arange(len(rows)), names, fontsize=8)
    axes.ticklabel_format(axis="x", scilimits=(-2, 4))
    axes.locator_params("x", nbins=5)
    axes.set_xlabel(label, fontsize=9, labelpad=10)
    return figure


def _people(results: Results, row: Row) -> Picture:
    study, values = results.study, results.values(row)
    figure, axes = new_axes(2.9)
    if study.paired:
        for own in study.to_people != 0:
            places = np.unique(study.x[own])
            means = [values[own & (study.x == place)].mean() for place in places]
            axes.plot(places, means, "o-", color=BLUE, alpha=0.6, linewidth=0.8, markersize=4)
    elif study.levels:
        _two_groups(axes, study.design.tested, study.by_person(values))
    else:
        axes.plot(study.design.tested, study.by_person(values), "o", color=BLUE, alpha=0.75, markersize=4)
    if study.levels:
        axes.set_xticks([0, 1], list(map(plain, study.levels)))
        axes.set_xlim(-0.5, 1.5)
    axes.set(xlabel=plain(study.column), ylabel=_with_unit(MEASURES[row["measure"]][0], row["measure"]))
    subject = wording.subject_of(row)
    caption = f"{subject[0].upper()}{subject[1:]}: corrected p = {wording.p_text(row['p_study'])}."
    return embed(figure, "people-" + subject.replace(" ", "-").replace("/", ""), caption)


def _two_groups(axes: Axes, groups: np.ndarray, values: np.ndarray) -> None:
    for place, colour in enumerate((BLUE, ORANGE)):
        own = values[(groups == place) & ~np.isnan(values)]
        jitter = np.random.default_rng(0).uniform(-0.15, 0.15, len(own))
        axes.plot(place + jitter, own, "o", color=colour, alpha=0.75, markersize=4)
        axes.hlines(own.mean(), place - 0.3, place + 0.3, color="black")
