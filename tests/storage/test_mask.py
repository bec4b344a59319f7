import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from meginv.errors import InputError
from meginv.storage.mask import read_mask

MASK = np.array([[1, 0, 0, 1], [1, 1, 0, 0], [1, 1, 0, 1], [0, 0, 0, 1]])  # not symmetric
NAMES = ["LH_Vis_1", "LH_Vis_2", "RH_Cont_1", "RH_Cont_12"]


def table(names):
    return pd.DataFrame(MASK, index=names, columns=names)


def save_version_73(path, names, is_sparse=False):
    """MATLAB's HDF5 layout: transposed arrays, cells as references, characters as numbers."""
    with h5py.File(path, "w", userblock_size=512) as file:
        if is_sparse:
            matrix, group = sparse.csc_array(MASK), file.create_group("allowed")
            group["data"], group["ir"], group["jc"] = matrix.data, matrix.indices, matrix.indptr
            group.attrs["MATLAB_sparse"] = np.uint64(len(MASK))
        else:
            file["allowed"] = MASK.T.astype(np.uint8)
        cells = [file.create_dataset(f"#refs#/{n}", data=np.uint16([[ord(c)] for c in n])).ref for n in names]
        file.create_dataset("labels", data=[cells], dtype=h5py.ref_dtype).attrs["MATLAB_class"] = b"cell"


NAMED = {
    "both.csv": lambda path, names: table(names).to_csv(path),
    "corner.csv": lambda path, names: table(names).to_csv(path, index_label="region"),
    "no-corner.csv": lambda path, names: table(names).to_csv(path, index_label=False),
    "header.csv": lambda path, names: table(names).to_csv(path, index=False),
    "rows.csv": lambda path, names: table(names).to_csv(path, header=False),
    "words.tsv": lambda path, names: table(names).astype(bool).to_csv(path, sep="\t", encoding="utf-16"),
    "commas.csv": lambda path, names: table(names).astype(float).to_csv(path, sep=";", decimal=","),
    "title.csv": lambda path, names: path.write_text("My mask\n\n" + table(names).to_csv()),
    "comment.csv": lambda path, names: np.savetxt(path, MASK, delimiter=",", header=",".join(names)),
    "spaces.txt": lambda path, names: np.savetxt(path, MASK, header=" ".join(names)),
    "records.npy": lambda path, names: np.save(path, table(names).to_records(index=False)),
    "cell.mat": lambda path, names: io.savemat(path, {"A": MASK, "names": np.array(names, object)}),
    "chars.mat": lambda path, names: io.savemat(path, {"mask": MASK, "W": 2 * MASK, "regions": names}),
    "struct.mat": lambda path, names: io.savemat(path, {"s": {"A": MASK, "names": np.array(names, object)}}),
    "v73.mat": save_version_73,
    "sparse73.mat": lambda path, names: save_version_73(path, names, is_sparse=True),
}
UNNAMED = {
    "plain.csv": lambda path: np.savetxt(path, MASK, delimiter=",", fmt="%d"),
    "spaces.csv": lambda path: np.savetxt(path, MASK),
    "counted.csv": lambda path: pd.DataFrame(MASK).to_csv(path),
    "counted-header.csv": lambda path: pd.DataFrame(MASK).to_csv(path, index=False),
    "r.csv": lambda path: pd.DataFrame(MASK, range(1, 5), ["V1", "V2", "V3", "V4"]).to_csv(path),
    "plain.npy": lambda path: np.save(path, np.asfortranarray(MASK, bool)),
    "sparse.mat": lambda path: io.savemat(path, {"A": sparse.csc_array(MASK.astype(float)), "n": 4}),
}


@pytest.mark.parametrize("name", UNNAMED)
def test_a_mask_without_names_needs_only_the_right_size(tmp_path, name):
    UNNAMED[name](tmp_path / name)
    mask = read_mask(tmp_path / name)
    np.testing.assert_array_equal(mask.for_regions(NAMES), MASK)
    with pytest.raises(InputError, match="is 4 x 4, but the scan has 3 regions"):
        mask.for_regions(NAMES[:3])


@pytest.mark.parametrize("name", NAMED)
def test_names_must_be_the_scans_and_in_its_order(tmp_path, name):
    NAMED[name](tmp_path / name, NAMES)
    mask = read_mask(tmp_path / name)
    np.testing.assert_array_equal(mask.for_regions(NAMES), MASK)
    with pytest.raises(InputError, match=r"another order.*number 1 is 'LH_Vis_1'"):
        mask.for_regions(NAMES[::-1])
    with pytest.raises(InputError, match=r"other regions.*number 4"):
        mask.for_regions([*NAMES[:3], "thalamus"])


def test_rows_are_checked_as_well_as_columns(tmp_path):
    for frame in (table(NAMES).iloc[::-1], pd.DataFrame(MASK).iloc[::-1]):
        frame.to_csv(tmp_path / "mask.csv")
        with pytest.raises(InputError, match="number 1 is"):
            read_mask(tmp_path / "mask.csv").for_regions(NAMES)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("m.csv", "1,0,1\n0,1,1\n", "2 x 3"),
        ("m.csv", "1,0,1\n0,1\n1,1,1\n", "row 2, column 3 of the matrix is empty"),
        ("m.csv", "1,x,1\n0,1,1\n1,1,1\n", "row 1, column 2 of the matrix holds 'x'"),
        ("m.csv", "1,0.3\n0,1\n", "threshold"),
        ("m.csv", "1,1\nnan,1\n", "holds nan"),
        ("m.csv", "1,0\n0,1\n", "allows no connection"),
        ("m.csv", "a,b\n", "square matrix"),
        ("m.npy", "1,0\n0,1\n", "not a .npy file"),
        ("m.mat", "1,0\n0,1\n", "not a .mat file"),
        ("m.npy", np.array([{}]), "plain arrays"),
        ("m.mat", {"A": MASK, "B": MASK}, r"several matrices \(A, B\)"),
        ("m.mat", {"A": MASK, "names": NAMES[:3]}, "3 names for 4 rows"),
    ],
)
def test_what_is_no_mask_is_refused_with_the_cause(tmp_path, name, content, cause):
    path = tmp_path / name
    {str: type(path).write_text, dict: io.savemat, np.ndarray: np.save}[type(content)](path, content)
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read_mask(path)


@pytest.mark.parametrize(
    "text",
    [
        "Tracts of 2024\nThreshold, as agreed\n\n0,1,0\n1,0,1\n0,0,1\nExported by hand\n",
        "Notes,,,\nmore notes,,,\n,0,1,0\n,1,0,1\n,0,0,1\n",
        "# from 3 subjects, 2 scans each\n# thresholded\n0 1 0\n1 0 1\n0 0 1\n",
        "Tracts\nregion;a;comment;b;c\na;0;;1;0\nb;1;;0;1\nc;0;;0;1\n",
        "a,b,c,region,checked\n0,1,0,a,yes\n1,0,1,b,\n0,0,1,c,no\n",
        "Threshold,5\n,a,b,c,\na,0,1,0,\nb,1,0,1,\nc,0,0,1,\n",
    ],
)
def test_notes_and_empty_columns_are_passed_over(tmp_path, text):
    (tmp_path / "mask.csv").write_text(text)
    assert read_mask(tmp_path / "mask.csv").for_regions("abc").tolist() == [[0, 1, 0], [1, 0, 1], [0, 0, 1]]
