import bz2
import gzip
import lzma
import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from torchtr.io import read_tensor
from torchtr.io.formats import text_rows

pytestmark = pytest.mark.filterwarnings("error")

PLAIN = "1 1 1 1.5\n2 3 1 -2e3\n12 2 2 3\n"
COMMAS = PLAIN.replace(" ", ",")
ENTRIES = {(0, 0, 0): 1.5, (1, 2, 0): -2000, (11, 1, 1): 3}


@pytest.fixture
def read(tmp_path):
    def read(content, name="x.tns", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_tensor(tmp_path / name, **options)

    return read


@pytest.fixture(params=["one block", "many blocks"])
def padded(request):
    """Blanks at the end of each line can make it longer than any block that is read."""
    blanks = " " * 300_000 * (request.param == "many blocks")
    return lambda text: re.sub(r"(?=\r|(?<!\r)\n)", blanks, text) if isinstance(text, str) else text


def entries(data):
    return dict(zip(map(tuple, data.indices.T.tolist()), data.values.tolist(), strict=True))


SPELLINGS = {
    "plain": PLAIN,
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no final newline": PLAIN.strip(),
    "bom": PLAIN.encode("utf-8-sig"),
    "joined files": PLAIN.replace("\n", "\n\ufeff"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16-be with bom": f"\ufeff{PLAIN}".encode("utf-16-be"),
    "utf-16-le": PLAIN.encode("utf-16-le"),
    "utf-16-be": PLAIN.encode("utf-16-be"),
    "utf-32": PLAIN.encode("utf-32"),
    "utf-32-le": PLAIN.encode("utf-32-le"),
    "code page": f"# température\n{PLAIN}".encode("cp1252"),
    "tabs": PLAIN.replace(" ", "\t"),
    "padding": PLAIN.replace(" ", " \t ").replace("\n", " \n  "),
    "commas": COMMAS,
    "commas and spaces": PLAIN.replace(" ", " , "),
    "semicolons": PLAIN.replace(" ", ";"),
    "mixed separators": PLAIN.replace(" ", ",", 3),
    "trailing separators": COMMAS.replace("\n", ",\n") + ",,,\n",
    "quotes": '"' + PLAIN.replace(" ", '","').replace("\n", '"\n"')[:-1],
    "comments": "# 1 1 1 9\n% a, b\n" + PLAIN.replace("\n", " # 7; 8\n%\n"),
    "blank lines": "\n" + COMMAS.replace("\n", "\n\n  \n"),
    "header": "i j k value\n" + PLAIN,
    "header with spaces": "mode 1\tmode 2\tmode 3\tthe value\n" + PLAIN.replace(" ", "\t"),
    "header with spaces and commas": "mode 1, mode 2, mode 3, count\n" + COMMAS,
    "title and header": "sep=,\nPickups,,,\n,,,\nx1,x2,x3,y\n" + COMMAS,
    "row numbers": ",i,j,k,value\n0,1,1,1,1.5\n1,2,3,1,-2e3\n2,12,2,2,3\n",
    "row numbers and tabs": "\ti\tj\tk\tv\n0 1 1 1 1.5\n1 2 3 1 -2e3\n2 12 2 2 3\n",
    "float indices": "1.0 1.0 1.0 1.5\n2e0 3 1 -2e3\n1.2e+01 2 2 3\n",
    "gzip": gzip.compress(PLAIN.encode("utf-16")),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "order and shape": "3\n12 3 2\n" + PLAIN,
    "order, count and shape": "3 3\n12 3 2\n" + PLAIN,
    "sptensor": "sptensor\n3 \n12 3 2 \n3 \n" + PLAIN,
    "sptensor from a spreadsheet": "A title,,,\nsptensor,,,\n3,,,\n12,3,2,\n3,,,\n" + COMMAS,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_read_the_same(read, spelling, padded):
    data = read(padded(SPELLINGS[spelling]))
    assert (data.shape, entries(data)) == ((12, 3, 2), ENTRIES)


@pytest.mark.parametrize("name", ["X.TNS", "x.tns.gz", "X.TNS.GZ", "x.csv", "x.y.txt"])
def test_names(read, name):
    assert entries(read(PLAIN, name)) == ENTRIES


@pytest.mark.parametrize(
    "spelling", ["plain", "utf-16", "tabs", "commas", "quotes", "comments", "float indices"]
)
def test_common_spellings_need_no_python_loop(read, spelling, monkeypatch):
    monkeypatch.delattr(text_rows, "_parse_line")
    assert entries(read(SPELLINGS[spelling])) == ENTRIES


@pytest.mark.parametrize("ending", ["", ".0"])
def test_huge_indices_are_exact(read, ending):
    data = read(f"{2**53 + 1}{ending} 1 2.5\n1 {2**62 + 1} 1\n")
    assert data.shape == (2**53 + 1, 2**62 + 1)
    assert entries(data) == {(2**53, 0): 2.5, (0, 2**62): 1}


def test_duplicates_add(read):
    assert read("1 2 1.5\n1 2 2\n").to_dense().tolist() == [[0, 3.5]]


@pytest.mark.parametrize(
    ("row", "problem"),
    [
        ("1 1 2.5", "line 3 has 4 fields, but this has 3"),
        ("1 1 1 1 2.5", "this has 5"),
        ("1 x 1 2.5", "index 'x' is not a whole number"),
        ("1 1.5 1 2.5", "index '1.5' is not a whole number"),
        ("1 nan 1 2.5", "index 'nan' is not a whole number"),
        ("1,,1,2.5", "index '' is not a whole number"),
        ("1 -1 1 2.5", "negative"),
        (f"1 {2**63} 1 2.5", "too large"),
        ("1 1 1 n/a", "value 'n/a' is not a number"),
        ("1 1 1 2,5", "decimal point"),
        ("1;1;1;2,5", "decimal point"),
        ("1 1 1 50%", "not a number"),
        ("1 1 1 1.#INF", "not a number"),
        ("1 1 1 nan", "not finite"),
        ("1 1 1 1e999", "not finite"),
        ("i j k value", "not a whole number"),
    ],
)
def test_a_bad_row_is_named_by_line(read, row, problem, padded):
    with pytest.raises(ValueError, match=rf"x\.tns, line 8 .*{problem}"):
        read(padded(f"# title\ni j k value\n{PLAIN}\n# note\n{row}\n1 1 2 1\n"))


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        ("1 x 1 2.5\n" + PLAIN, "line 1 .*not a whole number"),
        ("0.3,0.1,0.7\n0.2,0.5,0.9\n", "line 1 .*each row is one entry"),
        ("1 2.5\n" + PLAIN, "line 1 .*two or more indices"),
        ("1 1 1 2,5\n2 2 2 3,5\n", "line 1 .*decimal point"),
        ("1 2.5\n2 3.5\n", "line 1 .*two or more indices"),
        ("value,i,j\n1,1,1\n", "line 1 .*last column"),
        ("i,j,k,value\n1,1,1,\n", "line 2 .*names 4 columns"),
        ("i,j,value\n1,1,2,5\n", "line 2 .*names 3 columns"),
        ("# nothing\ni j value\n", "no rows"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-6], "truncated"),
        ("sptensor\n3\n12 3 2\n4\n" + PLAIN, "line 4 .*declares 4 entries, but the file has 3"),
        ("sptensor\n3\n12 3 2\n" + PLAIN, "line 4 .*number of entries"),
        ("sptensor\n3\n12 2 2\n3\n" + PLAIN, "line 6 .*mode 1 is outside 1 to 2"),
        ("sptensor\n3\n12 3\n3\n" + PLAIN, "line 3 .*3 sizes"),
        ("sptensor\n2\n12 3\n3\n" + PLAIN, "line 5 .*2 indices and a value"),
        ("sptensor\n3\n", "ends before the shape"),
        ("tensor\n2\n2 2\n1\n2\n3\n", "declares 4 values, but the file has 3"),
        ("tensor\n2\n2 2\n1\nx\n3\n4\n", "line 5 .*not a number"),
        ("ktensor\n3\n4 5 3\n2\n", "CP model"),
    ],
)
def test_bad_files(read, content, problem):
    with pytest.raises(ValueError, match=problem):
        read(content)


def test_zero_based_modes_are_detected_and_reported(read):
    with pytest.warns(UserWarning, match=r"mode 2 .*0-based.*index_base=\(1, 1, 0\)") as caught:
        data = read("1 1 0 1.5\n2 3 0 -2e3\n12 2 1 3\n")
    assert (data.shape, entries(data)) == ((12, 3, 2), ENTRIES)
    assert caught[0].filename == __file__


def test_a_declared_shape_has_one_base_unless_disproved(read):
    with pytest.warns(UserWarning, match="all modes are read as 0-based"):
        assert entries(read("sptensor\n2\n3 3\n1\n0 2 5\n")) == {(0, 2): 5}
    with pytest.warns(UserWarning, match=r"index_base=\(0, 1\)"):
        assert entries(read("sptensor\n2\n3 3\n1\n0 3 5\n")) == {(0, 2): 5}


def test_doubtful_headers_are_reported(read):
    with pytest.warns(UserWarning, match="row numbers"):
        read('"i" "j" "x"\n"1" 4 4 0.5\n')
    with pytest.warns(UserWarning, match="3 fields, but line 1 names 4 columns.*empty column"):
        read("i\tj\tk\tcount\n\t4\t4\t0.5\n")
    with pytest.warns(UserWarning, match="line 1 is read as an entry"):
        read("0,1,2,3\n" + COMMAS, index_base=0)


def test_overrides(read):
    assert entries(read("1 2 5\n", index_base=0)) == {(1, 2): 5}
    assert entries(read("0 2 5\n", index_base=[0, 1])) == {(0, 1): 5}
    for content in (PLAIN, SPELLINGS["sptensor"]):
        data = read(content, shape=(20, 3, 5))
        assert (data.shape, entries(data)) == ((20, 3, 5), ENTRIES)


@pytest.mark.parametrize(
    ("content", "options", "problem"),
    [
        ("1 1 5\n1 0 5\n", {"index_base": 1}, "line 2 .*mode 1 is outside"),
        ("0 1 5\n", {"index_base": 1}, "line 1 .*mode 0 is outside"),
        (PLAIN, {"shape": (11, 3, 2)}, "line 3 .*outside 1 to 11"),
        (PLAIN, {"shape": (12, 3)}, "has 3 modes"),
        (PLAIN, {"index_base": (0, 1)}, "has 3 modes"),
        (PLAIN, {"index_base": 2}, "^index_base must be 0 or 1"),
        ("tensor\n2\n1 1\n5\n", {"shape": (1, 1)}, "is dense"),
    ],
)
def test_bad_overrides(read, content, options, problem):
    with pytest.raises(ValueError, match=problem):
        read(content, **options)


def test_an_empty_sptensor(read):
    assert read("sptensor\n2\n1 2\n0\n").to_dense().tolist() == [[0, 0]]


def test_a_dense_tensor_has_its_first_index_fastest(read, cube, padded):
    cube[0, 1, 2] = np.nan
    values = [cube[i, j, k] for k in range(4) for j in range(3) for i in range(2)]
    assert_array_equal(read(padded("tensor\n3\n2 3 4\n" + "\n".join(map(str, values)))), cube)


def test_a_matrix_is_read_by_rows(read):
    assert read("matrix\n2\n2 3\n1 2 3\n4 5 6\n").tolist() == [[1, 2, 3], [4, 5, 6]]
    with pytest.warns(UserWarning, match="row by row"):
        assert read("matrix\n2\n2 3\n1\n2\n3\n4\n5\n6\n").tolist() == [[1, 2, 3], [4, 5, 6]]
