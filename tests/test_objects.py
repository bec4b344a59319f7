"""Scans and fits as Python objects: how they show themselves, and their figures and tables."""

import base64
import csv
import io
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from made_up_fits import made_up_fit, schaefer_names
from PIL import Image

import meginv
from meginv.pages.fit_figures import value_figure
from meginv.pages.matrices import connection_figure
from meginv.pages.page import as_figure, embed

STORED = Path(__file__).parent / "storage"
FILES = {
    "version1/scan.h5": meginv.read_scan,
    "version1/fit.h5": meginv.read_fit,
    "version2/fit.h5": meginv.read_fit,
    "prior1/prior.h5": meginv.read_prior,
}


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    plt.close("all")


@pytest.mark.parametrize("name", FILES)
def test_an_object_shows_a_few_lines_or_a_small_table(name):
    stored = FILES[name](STORED / name)
    lines = repr(stored).splitlines()
    assert 3 < len(lines) <= 15 and max(map(len, lines)) < 120
    assert f"{stored.sfreq:g} Hz" in repr(stored)
    assert stored._repr_html_().count("<tr>") == len(lines) - 1


def test_labels_and_warnings_can_neither_lengthen_it_nor_become_markup():
    fit = made_up_fit("<b>a</b>" + "\nmore" * 50, "1", quality={"warnings": ["Too short.\n" * 40] * 30})
    assert len(repr(fit).splitlines()) <= 15 and "30, in" in repr(fit)
    assert "<b>" not in fit._repr_html_()


def test_the_figures_are_those_of_the_page(tmp_path):
    fit = meginv.read_fit(STORED / "version2/fit.h5")
    meginv.report_fit(fit, tmp_path / "page.html", attractors=True)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert not plt.get_fignums()
    figures = {
        "Wr": fit.plot_weights("Wr"),
        "Wp_sd": fit.plot_weights("Wp_sd"),
        "damping": fit.plot_regions("damping"),
        "spectra": fit.plot_spectrum(),
        "loss": fit.plot_loss(),
        "phase-portrait": fit.plot_attractors(),
    }
    assert len(plt.get_fignums()) == len(figures)
    assert all(f'download="{name}.svg"' in page for name in ("Wr", "Wp_sd"))
    assert embed(figures["phase-portrait"], "phase-portrait", "").uri in page
    plotted = figures["damping"].axes[0].lines[0].get_ydata()
    assert embed(value_figure(fit, "damping", plotted), "damping", "").uri in page


def test_a_page_colours_a_matrix_as_matplotlib_does():
    matrix = np.random.default_rng(0).normal(size=(12, 12))
    image = connection_figure(matrix, schaefer_names(12), "")
    drawn = as_figure(image).axes[0].images[0]
    pixels = Image.open(io.BytesIO(base64.b64decode(image.layout()["image"].split(",")[1]))).convert("RGB")
    np.testing.assert_allclose(np.array(pixels) / 255, drawn.to_rgba(drawn.get_array())[..., :3], atol=0.03)
    assert drawn.get_array()[0, 1] == matrix[0, 3]  # in order of network


def test_a_wrong_name_is_told_the_right_ones():
    fit = made_up_fit("a", "1")
    for method, right in (
        (fit.plot_regions, "damping"),
        (fit.plot_weights, "Wr"),
        (fit.to_data_frame, "regions"),
    ):
        with pytest.raises(meginv.InputError, match=f"no 'other'. Choose from: .*{right}"):
            method("other")


def test_tables_are_labelled_from_source_to_target(tmp_path):
    fit = made_up_fit("a", "1")
    Wp = np.zeros_like(fit.params["Wp"])
    Wp[5, 2] = 0.25
    fit, source, target = replace(fit, params=fit.params | {"Wp": Wp}), fit.regions[2], fit.regions[5]
    assert fit.to_data_frame("Wp").loc[target, source] == 0.25
    assert fit.to_data_frame().query("Wp != 0")[["source", "target"]].to_numpy().tolist() == [
        [source, target]
    ]
    regions = fit.to_data_frame("regions")
    assert (regions.loc[source, "Wp_out"], regions.loc[target, "Wp_in"]) == (0.25, 0.25)
    meginv.export_fit(fit, tmp_path)
    with (tmp_path / "fit_regions.csv").open(encoding="utf-8-sig") as file:
        assert next(csv.reader(file)) == ["region", *regions.columns]


def test_a_path_will_do_for_an_object_and_anything_else_is_named(tmp_path):
    path = STORED / "version2/fit.h5"
    from_path, from_object = (
        meginv.simulate_fit(fit, seconds=1) for fit in (str(path), meginv.read_fit(path))
    )
    np.testing.assert_array_equal(from_path.y, from_object.y)
    with pytest.raises(meginv.InputError, match="A Scan was given for a fit"):
        meginv.report_fit(from_path, tmp_path / "page.html", attractors=True)
    with pytest.raises(meginv.InputError, match="A ndarray was given for a scan"):
        meginv.fit_scan(from_path.y)
