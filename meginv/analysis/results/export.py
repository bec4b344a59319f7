"""`meginv export` as a function: a fit as tables and as CIFTI files."""

from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path

import numpy as np
from nibabel import Nifti2Image, cifti2, nifti1

from meginv import __version__
from meginv.analysis.results.values import (
    ConfirmedPathway,
    as_compared,
    cells,
    confirmed_pathways,
    connection_values,
    looked_for_pathways,
    measured,
    not_shown,
    region_values,
    stored_values,
    weight_values,
    withheld,
)
from meginv.errors import warn_of
from meginv.fitting.cautions import cautions, require_sound
from meginv.fitting.edits import in_condition
from meginv.measures import MEASURES, POWER_UNIT, WEIGHTS
from meginv.meshes.areas import (
    Area,
    Names,
    Route,
    mean_of_given,
    network_areas,
    places_named,
    regions_by_network,
)
from meginv.meshes.template import labels_32k
from meginv.model.interface import Arrays
from meginv.storage.atomic import write_whole
from meginv.storage.fit import FitRecord, as_fit
from meginv.storage.tables import csv_text

_HEMISPHERES = "CIFTI_STRUCTURE_CORTEX_LEFT", "CIFTI_STRUCTURE_CORTEX_RIGHT"

_TABLES = *WEIGHTS, "connections", "regions", "networks", "pathways", "conditions", "spectra"
# Of every file that an export may have.
ENDINGS = *(f"{kind}.csv" for kind in _TABLES), "notes.txt", "regions.dscalar.nii", "regions.pscalar.nii"

TIDY_HEADER: tuple[object, ...] = (
    *("subject", "scan", "condition", "measure", "level", "source", "target", "network"),
    *("value", "sd", "shown", "unit"),
)


def cifti_files(values: Arrays, regions: Sequence[str], labels: np.ndarray, note: str) -> dict[str, bytes]:
    """Make a "dscalar" file, with a value per vertex, and a "pscalar", with one per region.

    `labels` has a row per hemisphere, with each vertex's index into `regions`, or -1. NiBabel's own axes and
    `Cifti2Image` would check the structure's name of every vertex many times over, which takes a second.
    """
    # CIFTI allows no empty structure.
    sides = {name: side for name, side in zip(_HEMISPHERES, labels, strict=True) if (side >= 0).any()}
    dense, offset = cifti2.Cifti2MatrixIndicesMap([1], "CIFTI_INDEX_TYPE_BRAIN_MODELS"), 0
    for name, side in sides.items():
        own = cifti2.Cifti2VertexIndices(np.flatnonzero(side >= 0).tolist())
        kind = "CIFTI_MODEL_TYPE_SURFACE"
        dense.append(cifti2.Cifti2BrainModel(offset, len(own), kind, name, len(side), vertex_indices=own))
        offset += len(own)
    members = [
        {name: np.flatnonzero(side == k) for name, side in sides.items() if k in side}
        for k in range(len(regions))
    ]
    sizes = {name: len(side) for name, side in sides.items()}
    parcels = cifti2.ParcelsAxis(regions, np.zeros((len(regions), 0, 3), int), members, nvertices=sizes)
    table = np.array(list(values.values()), np.float32)

    def content(table: np.ndarray, places: cifti2.Cifti2MatrixIndicesMap, intent: str) -> bytes:
        header, image = cifti2.Cifti2Header(), Nifti2Image(table[None, None, None, None], None)
        header.matrix.extend([cifti2.ScalarAxis(list(values)).to_mapping(0), places])
        header.matrix.metadata = cifti2.Cifti2MetaData({"Description": note})
        image.header.set_intent(intent, name=intent)
        image.header.extensions.append(nifti1.Nifti1Extension("cifti", header.to_xml()))
        return image.to_bytes()

    return {
        "dscalar": content(table[:, labels[labels >= 0]], dense, "ConnDenseScalar"),
        "pscalar": content(table, parcels.to_mapping(1), "ConnParcelScalr"),
    }


def export_fit(
    fit: FitRecord | str | Path, folder: str | Path, name: str = "fit", *, regions: Names = ()
) -> list[Path]:
    """Write a fit's weights and region values as CSV and CIFTI, as `meginv export` does.

    Parameters
    ----------
    fit : Fit or path
    folder : path
    name : str
        What the files' names begin with.
    regions : str or list of str
        Areas such as "LH_SomMot" or "PFC", whose means then stand in the table of networks.

    Returns
    -------
    paths : list of Path
        The files written. The two CIFTI files are among them only if the regions' places are known.

    Examples
    --------
    >>> [path.name for path in meginv.export_fit("fit.h5", "tables", "rest")][:3]
    ['rest_Wp.csv', 'rest_Wr.csv', 'rest_connections.csv']
    """
    fit = as_fit(fit)
    require_sound(fit)
    warn_of(cautions(fit))
    note = "\n".join(
        [
            f"Subject {fit.subject}, scan {fit.scan}. Exported by meginv {__version__}.",
            f"Weights are per sample at {fit.sfreq:g} Hz. In a matrix, columns act on rows.",
            f"Frequencies and damping are in Hz. Powers are in {POWER_UNIT}, and are no logarithms.",
            *cautions(fit),
        ]
    )
    contents: dict[str, str | bytes] = {
        f"{kind}.csv": csv_text(rows) for kind, rows in fit_tables(fit, regions).items()
    }
    contents["notes.txt"] = note + "\n"
    if (labels := labels_32k(fit)) is not None:
        files = cifti_files(withheld(region_values(fit), fit.shown), fit.regions, labels, note)
        contents |= {f"regions.{kind}.nii": content for kind, content in files.items()}
    paths = [Path(folder) / f"{name}_{ending}" for ending in contents]
    for path, content in zip(paths, contents.values(), strict=True):
        write_whole(path, content)
    return paths


def fit_tables(fit: FitRecord, regions: Names = ()) -> dict[str, Iterator[list[object]]]:
    """Give the rows of each table, with its header first."""
    regional = withheld(region_values(fit), fit.shown)
    tables = {weight: matrix_rows(fit.params[weight], fit.regions) for weight in WEIGHTS} | {
        "connections": _long_rows(connection_values(fit), source=fit.regions, target=fit.regions),
        "regions": matrix_rows(np.column_stack(list(regional.values())), fit.regions, tuple(regional)),
    }
    areas = places_named(regions, fit.regions)[0] if regions else network_areas(fit.regions)
    if areas and (names := sorted(regional.keys() & {*fit.by_network, *stored_values(fit)})):
        means = np.array([area.mean(np.array([regional[name] for name in names])) for area in areas])
        tables["networks"] = matrix_rows(means, tuple(area.name for area in areas), tuple(names), "network")
    if looked_for_pathways(fit):
        tables["pathways"] = map(list, [ConfirmedPathway._fields, *confirmed_pathways(fit)])
    if fit.conditions:
        tables["conditions"] = _condition_rows(fit)
    if "frequencies" in fit.spectrum:
        spectra = dict(sorted(fit.spectrum.items()))
        frequencies = spectra.pop("frequencies").tolist()
        tables["spectra"] = _long_rows(spectra, region=fit.regions, frequency=frequencies)
    return tables


def _condition_rows(fit: FitRecord) -> Iterator[list[object]]:
    for number, (name, own) in enumerate(fit.conditions.items()):
        values = dict(sorted(stored_values(own).items()))
        values |= {f"{key}_sd": own.uncertainty[key] for key in values if key in own.uncertainty}
        values = withheld(values, fit.shown)
        header, *rows = matrix_rows(np.column_stack(list(values.values())), fit.regions, tuple(values))
        yield from [["condition", *header]] * (not number) + [[name, *row] for row in rows]


def matrix_rows(
    matrix: np.ndarray, regions: tuple[str, ...], columns: tuple[str, ...] = (), heading: str = "region"
) -> Iterator[list[object]]:
    yield [heading, *(columns or regions)]
    for region, row in zip(regions, cells(matrix), strict=True):
        yield [region, *row]


def _long_rows(values: Arrays, **axes: Sequence[object]) -> Iterator[list[object]]:
    """Give a row for each entry of these matrices. The first axis names their columns, the second rows."""
    yield [*axes, *values]
    entries = np.array(list(values.values())).T.reshape(-1, len(values)).tolist()
    yield from ([*place, *row] for place, row in zip(product(*axes.values()), entries, strict=True))


def tidy_rows(fit: FitRecord, regions: Names = ()) -> Iterator[list[object]]:
    """Give the long table's rows. The whole fit has no condition; `regions` keeps only their means."""
    chosen = fit.provenance.get("condition")  # if this is itself one condition of a fit
    scan = fit.scan if chosen is None else fit.scan.removesuffix(f"_{chosen}")
    models = [(chosen, fit, fit.uncertainty)]
    models += [
        (name, in_condition(fit, name), own.uncertainty) for name, own in fit.conditions.items() if own.params
    ]
    for condition, own, uncertainty in models:
        for row in _measures(own, uncertainty, regions, fit.params):
            yield [fit.subject, scan, condition, *row]


def _measures(
    fit: FitRecord, uncertainty: dict[str, np.ndarray], regions: Names, signs: Arrays
) -> Iterator[list[object]]:
    network_of = {k: name for name, own in regions_by_network(fit.regions).items() for k in own}
    networks, matrices = network_areas(fit.regions), {name: fit.params[name] for name in WEIGHTS}
    if regions:
        areas, routes = places_named(regions, fit.regions)
        levels, matrices = {"network": areas}, weight_values(fit.params, signs) | fit.leads
    else:
        levels = {"network": networks, "hemisphere": network_areas(fit.regions, by_hemisphere=True)}
        routes = [Route(source, target) for target in networks for source in networks]

    def spanned(area: Area) -> np.ndarray:
        return area.members if area.less is None else area.members | area.less

    def network(area: Area) -> str | None:
        names = {network_of.get(k) for k in np.flatnonzero(spanned(area))}
        return names.pop() if len(names) == 1 else None

    for name, unit, values, sds, shown in _regional(fit, uncertainty):
        for k, row in enumerate(() if regions else cells(np.c_[values, sds, shown])):
            yield [name, "region", None, fit.regions[k], network_of.get(k), *row, unit]
        for level, area in ((level, area) for level, areas in levels.items() for area in areas):
            mean, share = cells(np.array([area.mean(values), mean_of_given(shown[spanned(area)])]))
            yield [name, level, None, area.name, network(area), mean, None, share, unit]
    for name, matrix in matrices.items():
        for route in routes:
            ends = (route.source.name, route.target.name, network(route.target))
            mean = cells(route.mean(matrix))
            yield [name, "network", *ends, mean, None, None, MEASURES[name].unit]


def _regional(
    fit: FitRecord, uncertainty: dict[str, np.ndarray]
) -> Iterator[tuple[str, str, np.ndarray, np.ndarray, np.ndarray]]:
    """Give each measure's name, unit, values, uncertainty and marks. A power's logarithm has its own name."""
    nothing = np.full(len(fit.regions), np.nan)
    for name, values in withheld(measured(fit), fit.shown).items():
        sds, hidden = uncertainty.get(name, nothing) + 0 * values, not_shown(fit.shown, name)
        if MEASURES[name].by_default:
            yield name, MEASURES[name].unit, values, sds, nothing if hidden is None else 1.0 - hidden
        if MEASURES[name].is_logged:
            logs = as_compared({name: values})[name]
            yield f"log_{name}", f"ln of {MEASURES[name].unit or 'ratio'}", logs, sds / np.exp(logs), nothing
