import base64
from xml.etree import ElementTree

import numpy as np
import pytest
from made_up_fits import keep_only_required_fields, made_up_fit
from matplotlib.figure import Figure

from meginv import write_fit
from meginv.meshes.template import Parcellation, region_names
from meginv.pages.cortex import region_figure
from meginv.pages.drawings import Dots, Spectra
from meginv.pages.fit import report_fit
from meginv.pages.page import as_figure, embed

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("page") / "fit.html"
    spectra = {name: np.arange(1.0, 50) for name in ("frequencies", "data_spectrum", "model_spectrum")}
    heldout = {name: rng.normal(size=(200, 3)) for name in ("heldout_data", "heldout_prediction")}
    fit = made_up_fit(
        "<i>007</i>",
        "1",
        regions=region_names()[::9],
        uncertainty={"Wp": rng.random((12, 12)), "Wr": rng.random((12, 12))},
        diagnostics=spectra | heldout,
        quality={"heldout_r2": 0.2, "persistence_r2": 0.8},
        provenance={"scan": {"simulated": True, "anatomy": "template"}},
    )
    report_fit(fit, path)
    return path


@pytest.mark.parametrize("width", [1366, 360])
def test_page_fits_the_screen_and_says_what_not_to_trust(open_page, page, width):
    browser = open_page(page, width)
    assert "<i>007</i>" in browser.find_element("tag name", "h1").text
    notices = browser.find_element("class name", "notices").text
    assert all(
        words in notices for words in ("worse than repeating the last sample", "simulated", "template")
    )
    saved = {link.get_attribute("download") for link in browser.find_elements("link text", "Save as SVG")}
    assert {f"{name}.svg" for name in ("rhythms", "Wr", "Wr_sd", "Jp", "mode-1", "phase-portrait")} <= saved
    slowest = browser.find_element("css selector", "#fixed-points td:nth-child(2)").get_attribute(
        "textContent"
    )
    assert 7 < float(slowest.split()[0]) < 13


def test_a_runaway_model_with_only_required_fields_still_gets_a_page(meginv, tmp_path):
    fit = made_up_fit("a", "1", n=3)
    fit.params["tau_p"][0] = 0.5
    write_fit(fit, tmp_path / "a.h5")
    keep_only_required_fields(tmp_path / "a.h5")
    assert meginv("report", tmp_path / "a.h5", "-o", tmp_path).exit_code == 0
    text = (tmp_path / "a_report.html").read_text()
    assert "grow without limit" in text and "no held-out score" in text and "no uncertainty" in text


def test_left_visual_cortex_is_painted_at_the_back_of_the_left_hemisphere():
    values = np.array([float("LH_Vis" in name) for name in region_names()])
    image = (
        as_figure(region_figure(values, Parcellation(region_names()), "")).axes[0].images[0].get_array() / 255
    )
    rows, columns = np.nonzero(image[..., 0] - image[..., 2] > 0.4)  # viridis ends in yellow
    height, width, _ = image.shape
    assert columns.max() < width / 2
    assert columns[rows < height / 2].mean() > width / 3 and columns[rows > height / 2].mean() < width / 6


def test_a_pages_spectrum_has_its_points_at_the_ticks_of_their_values():
    spectra = Spectra(np.array([2.0, 10, 20]), {"a": np.array([-10.0, 0, -20])}, ["black"], "dB", [])
    svg = ElementTree.fromstring(base64.b64decode(embed(spectra, "a", "").uri.split(",")[1]))
    points = np.array([pair.split(",") for pair in svg.find("{*}polyline").get("points").split()], float)
    ticks = {text.text: text.attrib for text in svg.findall(".//{*}text")}
    assert points[:, 0] == pytest.approx([float(ticks[at]["x"]) for at in ("2", "10", "20")], abs=0.1)
    middles = [float(ticks[at]["y"]) - 3.5 for at in ("−10", "0", "−20")]  # a label's place is its baseline
    assert points[:, 1] == pytest.approx(middles, abs=0.1)


@pytest.mark.parametrize("is_log", [False, True])
def test_a_pages_dots_lie_at_the_ticks_of_their_values(is_log):
    dots = Dots(np.array([100, np.nan, 200, 500]), np.array(["red"] * 4), (100, 500), "Hz", is_log)
    svg = ElementTree.fromstring(base64.b64decode(embed(dots, "a", "").uri.split(",")[1]))
    ticks = {text.text: text.attrib for text in svg.findall(".//{*}text")}
    expected = [
        (float(ticks[k]["x"]), float(ticks[at]["y"]) - 3.5)
        for k, at in (("1", "100"), ("3", "200"), ("4", "500"))
    ]
    places = [(float(dot.get("cx")), float(dot.get("cy"))) for dot in svg.findall("{*}circle")]
    np.testing.assert_allclose(places, expected, atol=0.1)


def test_limits_from_zero_give_a_power_a_linear_scale():
    rhythm = {"alpha_power": np.geomspace(1, 50, 12)}
    fit = made_up_fit("a", "1", regions=region_names()[::9], rhythm=rhythm)
    bar = fit.plot_regions("alpha_power", limits=(0, 60), ax=Figure().add_subplot()).axes[1]
    assert (bar.get_yscale(), bar.get_ylim()) == ("linear", (0, 60))
