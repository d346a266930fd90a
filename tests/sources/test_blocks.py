"""The reader gives the same cells and the same gaps, whatever holds the data."""

import numpy as np
import pytest
import torch
from counting import Counted
from numpy.testing import assert_array_equal

from torchtr import SparseTensor
from torchtr.sources.blocks import BlockReader
from torchtr.sources.inputs import recognise
from torchtr.sources.packing import Encoding

RNG = np.random.default_rng(0)
VALUES = RNG.integers(1, 100, (7, 6, 5)).astype("f4")
OWN, USERS = RNG.random(VALUES.shape) < 0.8, RNG.random(VALUES.shape[1:]) < 0.8


def assembled(reader, **options):
    """One pass in boxes that cut every mode, with 0 where a cell is not observed."""
    result = np.full(reader.shape, -1.0)
    for box, (values, observed) in reader.blocks((3, 4, 2), **options):
        assert observed is None or observed.shape == values.shape
        result[box] = np.where(True if observed is None else observed.numpy(), values.numpy(), 0)
    return result


WITH_GAPS = {
    "masked array": lambda: np.ma.MaskedArray(VALUES, ~OWN),
    "masked tensor": lambda: torch.masked.masked_tensor(torch.tensor(VALUES), torch.tensor(OWN)),
    "on disk": lambda: Counted(np.ma.MaskedArray(VALUES, ~OWN)),
    "packed": lambda: Encoding((-9,), scale=np.float32(0.5)).decoded(
        np.where(OWN, 2 * VALUES, -9).astype(">i2")
    ),
}


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
@pytest.mark.parametrize("make", WITH_GAPS.values(), ids=WITH_GAPS)
def test_the_users_mask_is_joined_with_the_arrays_own(make):
    assert BlockReader(make()).may_have_gaps
    assert_array_equal(assembled(BlockReader(make())), VALUES * OWN)
    assert_array_equal(assembled(BlockReader(make(), USERS)), VALUES * OWN * USERS)


def test_nan_is_a_gap_only_on_request():
    reader = BlockReader(data := np.where(OWN, VALUES, np.nan))
    assert not reader.may_have_gaps and reader.read().observed is None
    assert_array_equal(assembled(reader), data)
    assert_array_equal(assembled(reader, hides_nan=True), VALUES * OWN)


@pytest.mark.parametrize("dtype", ["f4", "u2", "i1"])
def test_sparse_duplicates_add_and_only_stored_cells_may_count(dtype):
    cells, values = np.array(OWN.nonzero()), VALUES[OWN].astype(dtype)
    parts = np.concatenate([values - 1, np.ones_like(values)])
    sparse = SparseTensor(np.tile(cells, 2), parts, VALUES.shape)
    assert_array_equal(assembled(BlockReader(sparse)), VALUES * OWN)
    values, observed = BlockReader(sparse, "stored").read((slice(2, 7), slice(0, 6), slice(1, 3)))
    assert values.dtype == sparse.dtype
    assert_array_equal(observed, OWN[2:, :, 1:3])


@pytest.mark.parametrize(
    "array", [np.asfortranarray(VALUES), torch.tensor(VALUES.T.copy()).permute(2, 1, 0)]
)
def test_boxes_follow_the_order_in_storage(array):
    assert BlockReader(array).box_shape(14) == (7, 2, 1)


def test_boxes_are_whole_chunks_and_a_held_array_is_read_once():
    reader = BlockReader(stored := Counted(VALUES, chunks=(2, 3, 5), order="C"))
    assert reader.is_on_disk and reader.box_shape(100) == (2, 6, 5)
    reader.hold()
    assert_array_equal(assembled(reader), VALUES)
    assert not reader.is_on_disk and stored.passes == 1


def test_a_batch_of_one_slice_gets_its_mode_back_at_the_door():
    xarray = pytest.importorskip("xarray")
    data = xarray.DataArray(VALUES, dims=("y", "time", "x"), coords={"time": np.arange(6)})
    first = recognise(data.isel(time=slice(3)), grows_along="time").description
    given = recognise(data.isel(time=4).T, like=first, grows_along=1)
    assert given.description.dims == first.dims
    assert_array_equal(given.array, VALUES[:, 4:5])
