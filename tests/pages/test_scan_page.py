import pytest
from stand_ins.neuromag import make_raw, saved

pytestmark = pytest.mark.slow


def test_the_check_page_in_a_browser(meginv, open_page, tmp_path, monkeypatch):
    monkeypatch.setattr("meginv.preprocessing.anatomy.forward.MESH_SIZES", {"template": (200, 120)})
    raw = make_raw()
    raw.info["bads"] = ["MEG 0122"]
    raw.info["line_freq"] = 100
    path = saved(raw, tmp_path / "a_raw.fif")
    result = meginv("preprocess", path, "--anatomy", "template", "--subject", "<b>me</b>", "-o", tmp_path)
    assert result.exit_code == 0
    (page,) = tmp_path.glob("*.html")
    for width in (390, 1200):
        browser = open_page(page, width)
    assert "subject <b>me</b>" in browser.find_element("tag name", "h1").text
    assert "MEG 0122 marked bad" in browser.find_element("id", "removed").text
    band = browser.find_element("id", "band").text
    assert band.endswith("is 0.5 to 250 Hz, without 99.5 to 100.5, 199.5 to 200.5 Hz.")
    assert "Template anatomy" in browser.find_element("class name", "notices").text
    captions = " ".join(element.text for element in browser.find_elements("tag name", "figcaption"))
    for subject in ("the left", "behind", "above", "gradiometers", "Singular values", "each region is seen"):
        assert subject in captions
