"""Tables of labels, tables that are not coordinates, and MatrixMarket."""

import gzip
import itertools
import json

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

import torchtr
from torchtr.cli import main
from torchtr.sources.sparse_tensor import warn_of_empty_slices

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SALES = """\
sales,shop,date,item,note
3.5,Zürich,2024-10-01,10,
4,NA,2024-09-30,9,"late, again"
-1,#5 Mall,2024-10-01,9,50%
"""
COLUMNS = {"modes": ["shop", "item", "date"], "value": "sales"}


@pytest.fixture
def read(tmp_path):
    def read(content, name="x.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return torchtr.read_tensor(tmp_path / name, **options)

    return read


def assert_is_sales(data):
    expected = np.zeros((3, 2, 2))
    expected[2, 1, 1], expected[1, 0, 0], expected[0, 0, 1] = 3.5, 4, -1
    assert_array_equal(data.to_dense(), expected)
    assert list(data.labels) == ["shop", "item", "date"]
    assert data.labels["shop"].tolist() == ["#5 Mall", "NA", "Zürich"]
    assert data.labels["item"].astype(str).tolist() == ["9", "10"]
    assert_array_equal(data.labels["date"], np.array(["2024-09-30", "2024-10-01"], "M8[D]"))


@pytest.mark.parametrize(
    "content",
    [
        SALES,
        SALES.replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(SALES.encode("utf-8-sig"), mtime=0),
        SALES.replace(",", ";"),
        SALES.replace(",", "\t"),
        SALES.replace(",", ", "),
        SALES.replace("\n", ",\n") + ",,,,\n",
        "Sales by shop\n# sales shop item date are below\n\n" + SALES.replace("\n", "\n\n# ok\n"),
        "# " + SALES,
        SALES.replace(",9,", ",9.0,").replace("sales", "SALES"),
        SALES.replace("2024-10-01", "1/10/2024").replace("2024-09-30", "30/9/2024"),
    ],
)
def test_labels_are_sorted_numbered_and_kept(read, content):
    assert_is_sales(read(content, **COLUMNS))


def test_dataframes(read, tmp_path):
    assert_is_sales(read(SALES, modes=[1, 3, 2], value=0))
    frame = pd.read_csv(tmp_path / "x.csv", keep_default_na=False)
    assert_is_sales(torchtr.read_tensor(frame, **COLUMNS))
    assert_is_sales(torchtr.read_tensor(frame.astype({"shop": "category"}), **COLUMNS))
    assert_is_sales(torchtr.read_tensor(frame.convert_dtypes(), **COLUMNS))
    assert_is_sales(torchtr.read_tensor(frame.groupby(COLUMNS["modes"]).sales.sum(), value="sales"))
    with pytest.raises(ValueError, match="modes= and value="):
        torchtr.read_tensor(frame)
    with pytest.raises(ValueError, match="shape= is for files"):
        torchtr.read_tensor(frame, shape=(3, 2, 2), **COLUMNS)
    with pytest.raises(TypeError, match="read_tensor"):
        torchtr.decompose(frame, 2)


def test_categories_keep_their_order_and_values_their_type():
    size = pd.Categorical(["large", "small"], ["small", "large"], ordered=True)
    frame = pd.DataFrame({"size": size, "k": [1, 1], "v": [1j, 2]})
    data = torchtr.read_tensor(frame, value="v")
    assert data.labels["size"].tolist() == ["small", "large"]
    assert data.to_dense().tolist() == [[2], [1j]]


def test_a_column_left_unnamed(read):
    text = ",a,b,v\n0,x,p,2\n1,x,p,3\n2,y,p,7\n"
    for options in ({"modes": ["a", "b"]}, {"value": "v"}):
        assert read(text, repeats="sum", **options).to_dense().tolist() == [[5], [7]]
    assert read("a b\nx p\nx p\ny p\n", modes=["a", "b"]).to_dense().tolist() == [[2], [1]]
    assert read("7\t5\t3\t88\n2\t5\t4\t99\n", modes=[0, 1], value=2).to_dense().tolist() == [
        [4],
        [3],
    ]


@pytest.mark.parametrize(
    "labels",
    [["007", "7", "010"], [str(2**70), str(2**70 + 1)], [2**63 + 1, 2**63 + 2], [-1.5, 2.0, 10.0]],
)
def test_ids_stay_distinct(read, labels):
    data = read("a,b,v\n" + "".join(f"{label},1,1\n" for label in labels), value="v")
    assert data.labels["a"].tolist() == labels


def test_guesses_are_reported(read):
    with pytest.warns(UserWarning, match="day or the month"):
        data = read("a,b,v\n01/02/2024,x,1\n02/01/2024,x,1\n", value="v")
    assert data.labels["a"].tolist() == ["01/02/2024", "02/01/2024"]
    with pytest.warns(UserWarning, match=r"line 3: rows with no value.*mask='stored'"):
        data = read("a,b,v\nx,p,1\ny,p,NA\n", value="v")
    assert (data.shape, data.nnz) == ((2, 1), 1)


@pytest.mark.parametrize(
    ("content", "options", "problem"),
    [
        (SALES, {**COLUMNS, "value": "sale"}, "did you mean 'sales'"),
        (SALES, {"modes": ["shop", "item"]}, "value=: 'sales', 'date', 'note'"),
        (SALES, {"modes": ["shop", "shop"], "value": "sales"}, "twice"),
        (SALES, {"modes": ["shop"], "value": "sales"}, "two or more"),
        (SALES, {**COLUMNS, "index_base": 0}, "leave out index_base="),
        (SALES, {"modes": [1, 2]}, "position of value="),
        (SALES.encode("cp1252"), COLUMNS, "line 2: .*not UTF-8"),
        (SALES + "9,,2024-01-01,1,\n", COLUMNS, "line 5: 'shop' has no label"),
        (SALES + "inf,x,2024-01-01,1,\n", COLUMNS, "line 5: .*not finite"),
        ("a;b;v\nx;y;2,5\n", {"value": "v"}, "line 2: the value '2,5'"),
        ("a,b,v\nx,y,1\nx,y,2,5\n", {"value": "v"}, "line 3: .*more than"),
        ("a,b,v\nx,y,1\nx,y,2,5,6\n", {"value": "v"}, "line 3"),
        ("a,b,v\nx,y,2,5,6\n", {"value": "v"}, "line 2: .*more than"),
        ("x,y,1\nx,,2\n", {"modes": [0, 1], "value": 2}, "line 2: column 1 has no label"),
        ("a,b,v\n", {"value": "v"}, "no rows"),
        ("a,b,v\nx,y,1\n", {}, "modes="),
    ],
)
def test_bad_tables(read, content, options, problem):
    with pytest.raises(ValueError, match=problem):
        read(content, **options)


GRID = "".join(f"{7 * i + j * k},{i},{j},{k}\n" for i, j, k in itertools.product((1, 2), repeat=3))


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        ("userId,movieId,rating,timestamp\n1,1,4.0,964982703\n", "'rating' sounds like a value"),
        ("sales,store,item,week\n3,1,1,1\n40,2,2,2\n", "'week' as the value, but 'sales'"),
        ("store,item,week,units,price\n1,1,1,3,2.5\n", "'units' sounds"),
        ("umsatz,laden,artikel_id\n3,1,1\n", "'artikel_id' sounds like a mode"),
        ("1,1,4.0,964982703\n2,6,5.0,964982224\n", "only column 2"),
        (GRID, "other than column 0"),
        ("12,15,11,9\n14,13,10,8\n9,11,16,12\n", "dense matrix"),
        ("1,2,1,3\n2,2,3,1\n1,2,1,2\n", "dense matrix"),
    ],
)
def test_doubtful_columns_are_reported(read, content, reason):
    with pytest.warns(UserWarning, match=f"{reason}.*index_base="):
        doubted = read(content)
    assert read(content, index_base=1).shape == read(content, "x.tns").shape == doubted.shape


@pytest.mark.parametrize(
    "content",
    [
        "user,item,day,rating\n1,1,1,4\n2,2,2,5\n",
        "user,rating,day,count\n1,1,1,4\n2,2,2,5\n",
        "1,1,1,1\n1,1,1,1\n2,2,2,1\n",
        "317,92,55,1\n12,408,71,2\n",
        "".join(f"{i},{j},{i + j}\n" for i, j in itertools.product((1, 2, 3), repeat=2)),
    ],
)
def test_plain_coordinates_are_not_doubted(read, content):
    assert read(content).values[0] == float(content.splitlines()[content[0] == "u"].split(",")[-1])


def test_dates_as_indices_name_the_empty_slices(read):
    text = "store,item,date,sales\n1,1,20240101,3\n2,2,20240102,4\n2,1,20240102,1\n"
    with pytest.warns(UserWarning, match=r"mode 2 .* 20,240,100 are empty.*modes="):
        data = read(text)
    warn_of_empty_slices(data)  # a fit does not say it again
    with pytest.warns(UserWarning, match="are empty"):
        warn_of_empty_slices(read(text, "x.tns"))
    assert read(text, value="sales").labels["date"].tolist() == [20240101, 20240102]


def test_labels_go_with_a_saved_ring(read, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = read(SALES, **COLUMNS)
    command = "decompose x.csv --modes shop,item,date --value sales --rank 2 -q -o ring --json"
    assert main(command.split()) == 0
    assert json.loads(capsys.readouterr().out)["modes"]["item"] == "9 to 10"
    ring = torchtr.load("ring")
    for name, labels in data.labels.items():
        assert_array_equal(ring.round(rank=1).conj().labels[name], labels, strict=True)
    assert list(ring.permute(2, 0, 1).labels) == ["date", "shop", "item"]
    assert float(ring.relative_error(data)) < 0.01
    with pytest.raises(ValueError, match="labels of the mode 'shop' differ"):
        ring.relative_error(read(SALES.replace("NA", "Aa"), **COLUMNS))


@pytest.mark.parametrize("name", ["x.mtx", "x.txt", "x.mtx.gz"])
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(
    "matrix",
    [[[0, 1.5, 0], [3, 0, 0]], [[1, 2], [2, 0]], [[0, -2.0], [2, 0]], [[1, 2j], [-2j, 0]]],
)
def test_matrix_market(read, tmp_path, name, is_sparse, matrix):
    convert = scipy.sparse.coo_array if is_sparse else np.array
    scipy.io.mmwrite(tmp_path / "written.mtx", convert(matrix))
    text = (tmp_path / "written.mtx").read_bytes()
    data = read(gzip.compress(text) if name.endswith("gz") else text, name)
    assert_array_equal(data.to_dense() if is_sparse else data, matrix)


@pytest.mark.parametrize(
    ("rows", "problem"), [("1 1 2,5\n2 2 1\n", "line 3 .*decimal point"), ("1 1 2\n", "truncated")]
)
def test_bad_matrix_market(read, rows, problem):
    with pytest.raises(ValueError, match=problem):
        read(f"%%MatrixMarket matrix coordinate real general\n2 2 2\n{rows}", "x.mtx")
