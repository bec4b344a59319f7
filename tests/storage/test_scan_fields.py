"""The optional fields that describe a scan's lead field and filters."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

from meginv.errors import InputError
from meginv.storage.scan import Scan, read_scan, write_scan

FIELDS = ("leadfield_parts", "leadfield_motion", "band", "notches")
PARTS = np.random.default_rng(0).normal(0, 1e-9, (5, 3, 4))


@pytest.fixture
def plain():
    leadfield, projection = PARTS.sum(axis=2), np.eye(5)[:2]
    return Scan(
        subject="a",
        scan="1",
        sfreq=508.6275,
        y=np.ones((10, 2)),
        segments=np.array([[0, 10]]),
        H=projection @ leadfield,
        R=np.eye(2),
        regions=("a", "b", "c"),
        leadfield=leadfield,
        projection=projection,
    )


@pytest.mark.parametrize("notches", [[[59, 61], [119, 121]], np.empty((0, 2))])
def test_they_are_written_and_read(plain, tmp_path, notches):
    values = dict(zip(FIELDS, (PARTS, np.tile(PARTS[..., :2], 3), [0.5, 40], notches), strict=True))
    write_scan(replace(plain, **values), tmp_path / "a.h5")
    scan = read_scan(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5") as file:
        assert file.attrs["format_version"] == 1
        assert file["leadfield_parts"].dtype == file["leadfield_motion"].dtype == np.float32
        for name, value in values.items():
            np.testing.assert_allclose(file[name][()], value, rtol=1e-7, strict=False)
            np.testing.assert_array_equal(getattr(scan, name), file[name][()])


def test_they_may_be_absent(plain, tmp_path):
    write_scan(plain, tmp_path / "a.h5")
    assert all(getattr(read_scan(tmp_path / "a.h5"), name) is None for name in FIELDS)


def test_another_program_may_round_them(plain, tmp_path):
    write_scan(plain, tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["leadfield_parts"] = (PARTS * 1.0001).astype(np.float32)
        file["band"] = [0, plain.sfreq / 2 * (1 + 1e-7)]
        file["notches"] = []
    scan = read_scan(tmp_path / "a.h5")
    assert scan.band.tolist() == [0, plain.sfreq / 2] and scan.notches.shape == (0, 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"leadfield_parts": PARTS[..., :3]}, "do not sum to `leadfield`"),
        ({"leadfield_parts": PARTS[::-1]}, "do not sum to `leadfield`"),
        ({"leadfield_parts": PARTS.T}, "call for 5 x 3 x any"),
        ({"leadfield_parts": PARTS * np.nan}, "not finite"),
        ({"leadfield_parts": PARTS, "leadfield": None}, "without both `leadfield` and `projection`"),
        ({"leadfield_parts": PARTS, "projection": np.eye(4)[:2]}, "`projection` has shape"),
        ({"leadfield_motion": PARTS}, "call for 5 x 3 x 6"),
        ({"leadfield_motion": np.ones((5, 3, 6)), "projection": None}, "without both"),
        ({"band": [1, 2, 3]}, "`band` has shape"),
        ({"band": [40, 1]}, "`band` holds 40 to 1 Hz"),
        ({"band": [-1, 40]}, "`band` holds -1 to 40 Hz"),
        ({"band": [1, 300]}, "half of `sfreq`"),
        ({"notches": [59, 61]}, "`notches` has shape"),
        ({"notches": [[49, 51], [60, 60]]}, "`notches` holds 60 to 60 Hz"),
    ],
)
def test_wrong_values_are_refused(plain, changes, message):
    with pytest.raises(InputError, match=message):
        replace(plain, **changes)
