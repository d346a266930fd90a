"""Files that would crash a native library, run code, or read another file."""

import base64
import json
import os
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
import zarr
from numpy.testing import assert_array_equal

from torchtr import decompose, read_tensor
from torchtr.io.formats.matlab import check_v5_structure

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")
BAD_POINTERS = [[0, 10**8, 2, 3], [0, -(10**8), 2, 3], [0, 2, 1, 3], [0, 10**8, 0, 0], [1, 1, 2, 3]]
COLUMNS, VALUES = np.arange(3), np.ones(3)


@pytest.mark.parametrize("starts", BAD_POINTERS)
def test_wrong_pointers(tmp_path, starts):
    arrays = {"shape": (3, 3), "data": VALUES, "indices": COLUMNS, "indptr": starts}
    for layout in ("csr", "csc"):
        np.savez(tmp_path / f"{layout}.npz", format=layout.encode(), **arrays)
        options = {"layout": getattr(torch, f"sparse_{layout}"), "check_invariants": False}
        tensor = torch.sparse_compressed_tensor(starts, COLUMNS, VALUES, (3, 3), **options)
        torch.save(tensor, tmp_path / f"{layout}.pt")
        with pytest.raises(ValueError, match="pointers"):
            decompose(tensor, 1)
    np.savez(tmp_path / "gcxs.npz", compressed_axes=[0], fill_value=0.0, **arrays)
    scipy.io.savemat(path := tmp_path / "v5.mat", {"x": scipy.sparse.csc_array(np.eye(3))})
    sound, damaged = np.int32([0, 1, 2, 3]).tobytes(), np.int32(starts).tobytes()
    path.write_bytes(path.read_bytes().replace(sound, damaged))
    with h5py.File(tmp_path / "v73.mat", "w") as file:
        file.update({"x/jc": starts, "x/ir": COLUMNS, "x/data": VALUES})
        file["x"].attrs.update(MATLAB_sparse=3, MATLAB_class="double")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="damaged"):
            read_tensor(path)


@pytest.mark.parametrize(
    ("starts", "columns", "count"),
    [([0, 1, 2, 3], [0, 10**9, 2], 3), ([0, 3], [0, 1, 2], 3), ([0, 1, 2, 3], [0, 1, 2], 1)],
)
def test_parts_of_a_sparse_tensor_that_disagree(tmp_path, starts, columns, count):
    tensor = torch.sparse_csr_tensor(starts, columns, [1.0] * count, (3, 3), check_invariants=False)
    torch.save(tensor, tmp_path / "x.pt")
    with pytest.raises(ValueError, match="damaged"):
        read_tensor(tmp_path / "x.pt")


def test_columns_need_not_be_sorted(tmp_path):
    tensor = torch.sparse_csr_tensor([0, 2, 3], [2, 0, 1], [1, 2, 3], check_invariants=False)
    torch.save(tensor, tmp_path / "x.pt")
    assert read_tensor(tmp_path / "x.pt").to_dense().tolist() == [[2, 0, 1], [0, 3, 0]]


def test_an_sptensor_with_fractions_for_indices(tmp_path):
    fields = {"subs": [[1, 1.5]], "vals": [[1.0]], "size": [[2, 2]]}
    scipy.io.savemat(tmp_path / "x.mat", {"x": fields})
    with pytest.raises(ValueError, match="whole numbers"):
        read_tensor(tmp_path / "x.mat")


def test_the_check_of_matlab_files_passes_all_that_scipy_reads():
    files = sorted((Path(scipy.io.matlab.__file__).parent / "tests" / "data").glob("*.mat"))
    if not files:
        pytest.skip("this SciPy ships no samples")
    refused = set()
    for path in files:
        try:
            path.name.startswith("testhdf5") or check_v5_structure(path)
        except Exception:
            refused.add(path)
    for path in refused:
        with pytest.raises(Exception, match=r"."):
            scipy.io.loadmat(path)


class MakesDirectory:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("place", ["compressor", "filters", "fill_value", "shard"])
def test_zarr_runs_no_pickle(tmp_path, place, zipped):
    trap, store = pickle.dumps(MakesDirectory(tmp_path / "ran")), tmp_path / "x.zarr"
    zarr.save_group(str(store), sound=np.eye(3))
    (store / "trap").mkdir()
    name, codec = ".zarray", {"id": "pickle"}
    fields = {"zarr_format": 2, "shape": [2, 2], "chunks": [2, 2], "dtype": "<f4", "order": "C"}
    fields |= {"fill_value": 0, "filters": None, "compressor": None}
    if place == "fill_value":
        fields |= {"dtype": "|O", "filters": [codec], place: base64.b64encode(trap).decode()}
    elif place == "shard":
        shard = {"name": "sharding_indexed", "configuration": {"codecs": ["numcodecs.pickle"]}}
        name, fields = "zarr.json", {"shape": [2, 2], "data_type": "float32", "codecs": [shard]}
    else:
        fields[place] = codec if place == "compressor" else [codec]
    (store / "trap" / name).write_text(json.dumps(fields))
    (store / "trap" / "0.0").write_bytes(trap)
    path = shutil.make_archive(store, "zip", store) if zipped else store
    with pytest.raises(ValueError, match=r"codec 'pickle'|no numeric array 'trap'"):
        read_tensor(path, "trap")
    assert_array_equal(read_tensor(path, "sound"), np.eye(3))
    assert not (tmp_path / "ran").exists()


def add_virtual(file, key, *source):
    layout = h5py.VirtualLayout((2, 4), "u1")
    layout[...] = h5py.VirtualSource(*source, (2, 4))
    file.create_virtual_dataset(key, layout)


@pytest.mark.parametrize("is_outside", [True, False])
@pytest.mark.parametrize("way", ["storage", "link", "virtual", "chain", "MATLAB", "netCDF"])
def test_data_from_outside_the_folder_is_named(tmp_path, way, is_outside, recwarn):
    folder = tmp_path / "downloads"
    folder.mkdir()
    raw, other = ((tmp_path if is_outside else folder) / name for name in ("notes", "notes.h5"))
    raw.write_bytes(b"my notes")
    with h5py.File(other, "w") as file:
        file["x"] = np.frombuffer(b"my notes", "u1").reshape(2, 4)
    path = folder / ("x.mat" if way == "MATLAB" else "x.h5")
    with h5py.File(path, "w") as file:
        if way == "link":
            file["x"] = h5py.ExternalLink(os.path.relpath(other, folder), "x")
        elif way == "virtual":
            add_virtual(file, "x", str(other), "x")
        else:
            key = "raw" if way == "chain" else "x"
            file.create_dataset(key, (2, 4), "u1", external=[(str(raw), 0, 8)])
        if way == "chain":
            add_virtual(file, "x", ".", "raw")
        elif way == "MATLAB":
            file["x"].attrs["MATLAB_class"] = "uint8"
        elif way == "netCDF":
            file.attrs["_NCProperties"] = np.bytes_("version=2")
    assert sorted(read_tensor(path, "x").ravel()) == sorted(b"my notes")
    said = [str(each.message) for each in recwarn if each.category is UserWarning]
    assert [str(raw) in message for message in said] == [True] * is_outside


def test_circles_in_hdf5(tmp_path, cube):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        add_virtual(file, "a", ".", "b")
        add_virtual(file, "b", ".", "a")
        file["group/x"], file["group/up"] = cube, file["/"]
        file.attrs["_NCProperties"] = np.bytes_("version=2")
    assert_array_equal(read_tensor(tmp_path / "x.h5", "group/x"), cube)
    with pytest.raises(ValueError, match="its own source"):
        read_tensor(tmp_path / "x.h5", "a")
