"""Other libraries' arrays are fitted as the tensors that they stand for."""

import dask.array
import h5py
import netCDF4
import numpy as np
import pytest
import sparse
import tensorly
import torch
import xarray
from numpy.testing import assert_array_equal

import torchtr
from torchtr import TensorRing, decompose
from torchtr.cli import main

SHAPE = (20, 21, 22)
VALUES = np.random.default_rng(0).normal(size=SHAPE).round(2)
SEA = np.random.default_rng(1).random(SHAPE) < 0.05
SEA[0] = True  # the first block has nothing missing
MASKED = np.ma.array(np.where(SEA, VALUES, 1e30), mask=~SEA)
RING = TensorRing.random(SHAPE, (2, 3, 1), seed=0, dtype=torch.float64)


def error_on(cells, ring=RING, values=VALUES):
    return np.linalg.norm((values - ring.full().numpy())[cells]) / np.linalg.norm(values[cells])


def netcdf_variable(folder, always_mask=True):
    file = netCDF4.Dataset(folder / "x.nc", "w")
    axes = [file.createDimension(f"d{n}", size) for n, size in enumerate(SHAPE)]
    variable = file.createVariable("x", "i2", axes, fill_value=-9999)
    variable.scale_factor = 0.01
    variable[:] = np.ma.array(VALUES, mask=~SEA)
    variable.set_always_mask(always_mask)
    return variable


def hdf5_dataset(folder):
    dataset = h5py.File(folder / "x.h5", "w").create_dataset("x", data=MASKED.data)
    dataset.attrs["_FillValue"] = 1e30
    return dataset


KINDS = {
    "netCDF4": netcdf_variable,
    "netCDF4, masking only where it must": lambda folder: netcdf_variable(folder, False),
    "h5py": hdf5_dataset,
    "dask": lambda _: dask.array.from_array(MASKED, chunks=8, asarray=False),
    "dask, masked lazily": lambda _: dask.array.ma.masked_greater(
        dask.array.from_array(MASKED.data, chunks=8), 1e20
    ),
    "slices": lambda _: [VALUES[0], *MASKED[1:]],
    "nested rows": lambda _: [list(part) for part in MASKED],
    "torch": lambda _: torch.masked.masked_tensor(torch.tensor(MASKED.data), torch.tensor(SEA)),
    "pydata": lambda _: sparse.COO.from_numpy(MASKED.filled(np.nan), fill_value=np.nan),
}


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
@pytest.mark.parametrize("kind", KINDS)
def test_masks_are_kept(tmp_path, kind):
    data = KINDS[kind](tmp_path)
    assert float(RING.relative_error(data)) == pytest.approx(error_on(SEA))
    positive = VALUES > 0
    assert float(RING.relative_error(data, mask=positive)) == pytest.approx(
        error_on(SEA & positive)
    )
    for memory_limit in (None, 150_000):
        fit = decompose(data, init=RING, max_sweeps=1, memory_limit=memory_limit)
        assert fit.error == pytest.approx(error_on(SEA, fit.ring))


def test_a_streamed_array_with_nothing_masked_stays_streamed():
    data = dask.array.from_array(np.ma.array(VALUES, mask=False), chunks=11, asarray=False)
    fit, plain = (
        decompose(each, init=RING, method="als", max_sweeps=1, memory_limit=150_000)
        for each in (data, dask.array.from_array(VALUES, chunks=11))
    )
    assert (fit.error, fit.passes) == (pytest.approx(plain.error), plain.passes)


def test_a_mask_made_from_masked_data():
    expected = error_on(SEA & (VALUES > 0))
    assert float(RING.relative_error(VALUES, mask=MASKED > 0)) == pytest.approx(expected)


def test_a_mask_is_never_dropped_where_it_cannot_be_used():
    with pytest.raises(ValueError, match="masked entries"):
        torchtr.SparseTensor([range(22)], MASKED[1, 0], (22,))
    with pytest.raises(ValueError, match="masked entries"):
        RING.mode_product(MASKED[1], 2)


def test_the_command_line_keeps_a_file_s_mask(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    hdf5_dataset(tmp_path).file.close()
    fit = "decompose x.h5 --rank 2 --max-sweeps 2 --restarts 1 --force -q -o ring"
    for flags in ("", "--mask finite"):
        assert main(f"{fit} {flags}".split()) == 0
        assert error_on(SEA, torchtr.load("ring")) < 1
    capsys.readouterr()
    for flags, is_shown in (("", True), ("--no-decode", False)):
        assert main(f"info x.h5 {flags}".split()) == 0
        assert (f"{(~SEA).sum():,}" in capsys.readouterr().out) == is_shown


@pytest.mark.parametrize("fill", [0.0, 1.5])
@pytest.mark.parametrize("layout", ["coo", "gcxs"])
def test_pydata_sparse(tmp_path, layout, fill):
    dense = np.where(SEA & (VALUES != 0), VALUES, fill)
    options = {"compressed_axes": (0, 2)} if layout == "gcxs" else {}
    data = sparse.COO.from_numpy(dense, fill_value=fill).asformat(layout, **options)
    for given in (data, xarray.DataArray(data)):
        assert float(RING.relative_error(given)) == pytest.approx(error_on(..., values=dense))
    stored = float(RING.relative_error(data, mask="stored"))
    assert stored == pytest.approx(error_on(dense != fill))
    sparse.save_npz(tmp_path / "x.npz", data)
    read = torchtr.read_tensor(tmp_path / "x.npz")
    assert_array_equal(read if fill else read.to_dense(), dense)


def test_a_fill_too_large_to_write_out_is_refused():
    data = sparse.COO([[0], [0], [0]], [2.0], shape=(10**5,) * 3, fill_value=1.0)
    with pytest.raises(torchtr.TooLargeError, match=r"fill value of 1\.0"):
        decompose(data, 2)


def test_tensorly_models_are_not_stacks_of_factors():
    theirs = tensorly.random.random_tr((6, 6, 6), [2, 2, 2, 2], random_state=0)
    for model in (theirs, tensorly.random.random_cp((6, 6, 6), 6)):
        with pytest.raises(TypeError, match=r"to_tensor\(\)"):
            decompose(model, 2)
    ring = TensorRing.random((6, 6, 6), 2, seed=0, dtype=torch.float64)
    expected = error_on(..., ring, theirs.to_tensor())
    assert float(ring.relative_error(theirs)) == pytest.approx(expected)
    for start in (theirs, list(theirs)):
        np.testing.assert_allclose(torchtr.ring.as_ring(start), theirs.to_tensor())
