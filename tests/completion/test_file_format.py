"""Saving and loading a `Completion`."""

import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray
from reference import chance, planted, randn
from torch.testing import assert_close

import torchtr
from torchtr import complete
from torchtr.cli import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
FIXTURE = FIXTURES / "completion_v1.safetensors"


def tides():
    """The fixture's truth, and what it was given: gaps, a missing last day, and a site on land."""
    site, time = np.ogrid[:5, :66]
    values = 288 + (1 + site) * np.sin(time * np.pi / 3) + (site * time**2 % 7) / 20
    truth = xarray.DataArray(values.astype("f4"), {"site": list("abcde")}, ("site", "time"), "sst")
    return truth, truth.where((time < 60) & ((3 * site + time) % 11 > 0) & (site < 4))


def assert_alike(loaded, result):
    cells = torch.ones(result.shape).nonzero()[::7]
    calls = [
        lambda it: it.filled(return_std=True),
        lambda it: it.predict(cells, return_std=True),
        lambda it: (it.ring.cores, it.slice_errors(0), it.baselines),
    ]
    if not result.ring.dtype.is_complex:
        calls.append(lambda it: it.interval(0.8))
    for call in calls:
        assert_close(call(loaded), call(result), equal_nan=True)
    for name in ("validation_error", "likelihood", "variable_mode", "periods", "smooth_modes"):
        assert getattr(loaded, name) == getattr(result, name)
    assert repr(loaded) == repr(result)
    xarray.testing.assert_allclose(loaded.to_xarray(), result.to_xarray())


@pytest.mark.parametrize("case", ["labelled", "complex", "counts", "variables", "huge"])
def test_a_saved_result_predicts_the_same(case, tmp_path):
    ring, seen = planted((16, 16, 8), (2, 1, 3), torch.float64), chance((16, 16, 8), 0.9)
    data, options = {
        "labelled": (tides()[1], {"where": np.arange(5)[:, None] < 4}),
        "complex": ((ring + randn(16, 16, 1)) * (1 + 2j), {"mask": seen}),
        "counts": (
            ring.square().round(),
            {"mask": seen[:, :1], "bounds": (0, None), "where": True},
        ),
        "variables": (ring * 100.0 ** torch.arange(8), {"mask": seen}),
        "huge": (1e30 * ring.float(), {"mask": seen}),
    }[case]
    result = complete(data, rank=1, draws=3, seed=0, **options)
    result.save(tmp_path / "result")
    assert_alike(torchtr.load(tmp_path / "result"), result)


@pytest.mark.parametrize("release", ["4b38c90", "86c97e3"])
def test_a_pickle_of_a_release_can_be_saved(release, tmp_path):
    with zipfile.ZipFile(FIXTURES / "pickles" / f"{release}.zip") as archive:
        names = [it for it in archive.namelist() if it.startswith("completion")]
        streams = [archive.read(name) for name in names if name.endswith(".pickle")]
    assert len(streams) >= 8
    for stream in streams:
        result = pickle.loads(stream)
        result.save(tmp_path / "result")
        assert_alike(torchtr.load(tmp_path / "result"), result)


def test_version_1_predicts_what_it_did():
    (truth, given), result = tides(), torchtr.load(FIXTURE)
    filled = result.to_xarray()
    xarray.testing.assert_allclose(filled[:4], truth[:4], rtol=0, atol=0.4)
    assert filled[4].isnull().all() and filled.where(given.notnull()).identical(given)
    mean, deviation = result.predict([[1, 8], [3, 64]], return_std=True)
    assert mean.tolist() == pytest.approx([289.7677, 284.7066], abs=1e-3)
    assert deviation.tolist() == pytest.approx([0.0395, 0.0915], abs=1e-3)


def test_a_flipped_bit_is_refused(tmp_path):
    content = bytearray(FIXTURE.read_bytes())
    content[-1000] ^= 1
    (tmp_path / "result").write_bytes(content)
    with pytest.raises(ValueError, match="checksum"):
        torchtr.load(tmp_path / "result")


def test_the_command_line_writes_the_fills(tmp_path):
    assert main(["reconstruct", str(FIXTURE), "-o", str(tmp_path / "out.nc"), "--quiet"]) == 0
    expected = torchtr.load(FIXTURE).to_xarray()
    xarray.testing.assert_allclose(xarray.load_dataarray(tmp_path / "out.nc"), expected)
