import warnings

import hdf5plugin  # noqa: F401  (before netCDF4, whose own plugins h5py cannot write with)
import pytest

from torchtr.io import output


@pytest.fixture
def in_small_blocks(tmp_path, monkeypatch):
    """Work in a folder of the test's own, and write every tensor in several blocks."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(output, "_BLOCK_ENTRIES", 13)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield
