"""A whole dataset through `to_zarr`, and through the command line and back."""

import itertools
import json
import signal
import subprocess
import sys

import hdf5plugin  # noqa: F401  (before netCDF4, whose own plugins h5py cannot write with)
import netCDF4
import numpy as np
import pytest
import xarray
import zarr

import torchtr
from torchtr.cli import main
from torchtr.codecs import to_zarr, writing

FORMATS = [2] if zarr.__version__.startswith("2.") else [2, 3]
pytestmark = pytest.mark.filterwarnings("ignore:.*(multiple fill values|onsolidated|specification)")


@pytest.fixture
def source(tmp_path):
    """A netCDF file as its own library writes one."""
    rng, shape = np.random.default_rng(0), (11, 12, 14)
    with netCDF4.Dataset(path := tmp_path / "in.nc", "w") as file:
        file.setncatts({"title": "made up", "version": np.int16(3)})
        for name, size in zip(("time", "y", "x", "ends"), (None, *shape[1:], 2), strict=True):
            file.createDimension(name, size)

        def add(name, dtype, dims, values, fill=None, **attrs):
            variable = file.createVariable(name, dtype, dims, fill_value=fill)
            variable.setncatts(attrs)
            variable[...] = values

        def gappy(values):
            return np.ma.MaskedArray(values, rng.random(shape) < 0.1)

        grid = ("time", "y", "x")
        add("time", "f8", "time", np.arange(11), units="days since 2001-01-01", bounds="span")
        add("span", "f8", ("time", "ends"), np.arange(11)[:, None] + [-0.5, 0.5])
        add("lat", "f4", grid[1:], rng.random(shape[1:]), units="degrees_north")
        add("area", "f4", grid[1:], rng.random(shape[1:]))
        heat = {"scale_factor": 0.01, "add_offset": 280.0, "valid_range": np.int16([-900, 900])}
        heat |= {"coordinates": "lat", "cell_measures": "area: area"}
        add("heat", "i2", grid, gappy(280 + rng.normal(size=shape)), -32767, **heat)
        add("rain", "f4", grid, rng.lognormal(0, 4, shape) * (rng.random(shape) < 0.6))
        add("flow", "f4", grid, gappy(rng.normal(size=shape)), 0.0, step=np.float32(0.1))
        add("count", "i2", grid, gappy(rng.choice([3, 4, 6, 7, 9, 13, 20], shape)), 5)
        twice = np.where(rng.random(shape) < 0.1, -1, rng.normal(size=shape))
        add("twice", "f4", grid, gappy(twice), 1.0, missing_value=np.float32(-1))
        add("kind", "i1", grid[1:], np.ma.masked_equal(rng.integers(4, size=shape[1:]), 0), -1)
        add("small", "i2", grid[1:], rng.random(shape[1:]), scale_factor=np.float32(0.001))
        add("stamp", "i8", "time", 1_700_000_000_000_000_001 + np.arange(11), -1)
        add(
            "when",
            "f8",
            grid[1:],
            rng.integers(999, size=shape[1:]),
            units="hours since 2001-01-01",
        )
        add("letters", "S1", ("x", file.createDimension("length", 3)), np.full((14, 3), b"a"))
        ice = np.where(rng.random(shape) < 0.2, 120, rng.uniform(90, 100, shape))
        add("ice", "f4", grid, ice, valid_range=np.float32([0, 100]))
        byte = {
            "_Unsigned": "true",
            "scale_factor": np.float32(-0.5),
            "valid_range": np.int8([0, -6]),
        }
        add("byte", "i1", grid, -rng.integers(120, size=shape), -1, **byte)
        add("height", "f4", (), 2.1)
        add("place", str, "x", np.array(list("abcdefghijklmn"), object))
    return path


BOUNDS = {
    "heat": {"max_abs_error": 0.017},
    "rain": {"max_pointwise_error": 0.01},
    "count": {"max_abs_error": 2},
    "small": {"max_abs_error": 0},
    "*": {"max_range_error": 0.05},
}
BOUNDED = ["heat", "rain", "count", "flow", "twice", "ice", "byte"]


def check(original, decoded):
    xarray.testing.assert_identical(decoded.drop_vars(BOUNDED), original.drop_vars(BOUNDED))
    limits = {"heat": 0.017, "rain": 0.01 * original.rain, "count": 2}
    for name in BOUNDED:
        old, new = original[name], decoded[name]
        limit = limits.get(name, 0.05 * (old.max() - old.min()))
        assert (old.isnull() == new.isnull()).all() and not (abs(new - old) > limit).any()
        assert abs(new - old).max() > 0


@pytest.mark.parametrize("version", FORMATS)
def test_each_variable_keeps_its_bound_and_the_rest_is_exact(source, version):
    original, path = (
        xarray.load_dataset(source).drop_vars(["small", "stamp"]),
        source.with_suffix(".zarr"),
    )
    bounds, before = {k: it for k, it in BOUNDS.items() if k != "small"}, original.copy(deep=True)
    report = to_zarr(original, path, bounds, chunks={"time": 8}, zarr_format=version, effort="fast")
    check(original, decoded := xarray.open_zarr(path, consolidated=False).load())
    xarray.testing.assert_identical(original, before)
    assert original.heat.encoding == before.heat.encoding
    errors = (decoded.flow - original.flow.astype(float)).values
    found = report["flow"]
    expected = np.nanmax(abs(errors)), np.sqrt(np.nanmean(errors**2)), np.nanmean(errors)
    assert (found.max_abs_error, found.rmse, found.bias) == pytest.approx(expected)
    assert 0 < found.nbytes < original.flow.nbytes and "flow" in repr(report)


def test_a_shell_gets_the_netcdf_file_back(source, capsys):
    store, back = source.with_suffix(".zarr"), source.with_name("back.nc")
    bounds = "heat:abs=0.017", "rain:pointwise=0.01", "count:abs=2", "small:abs=0", "*:range=0.05"
    assert main(["encode", str(source), "-o", str(store), *(f"--bound={it}" for it in bounds)]) == 0
    assert main(["reconstruct", str(store), "-o", str(back)]) == 0
    check(xarray.load_dataset(source), xarray.load_dataset(back))
    with netCDF4.Dataset(source) as old, netCDF4.Dataset(back) as new:
        assert new.dimensions["time"].isunlimited() and new.version.dtype == "i2"
        assert list(new.variables) == list(
            xarray.load_dataset(source, decode_coords=False).variables
        )
        for name in BOUNDED:
            np.testing.assert_array_equal(*(np.ma.getmaskarray(it[name][:]) for it in (new, old)))
        for name in ("stamp", "letters"):
            assert new[name].dimensions == old[name].dimensions
            np.testing.assert_array_equal(new[name][:], old[name][:])
        for name in ("time", "span", "lat", "flow", "count", "kind", "height"):
            assert (vars(new[name]), new[name].dtype) == (vars(old[name]), old[name].dtype)
    for encoded in (store, back):
        capsys.readouterr()
        assert main(["compare", str(source), str(encoded), "--json"]) == 0
        found = json.loads(capsys.readouterr().out)["variables"]
        assert 0.016 < found["heat"]["max_abs_error"] <= 0.017 and found["lat"]["rmse"] == 0


def test_compare_tells_what_was_lost(source, capsys):
    changed = xarray.load_dataset(source)[["rain", "area"]]
    changed.rain[0, 0, :3] = np.nan
    changed.to_netcdf(other := source.with_name("other.nc"))
    assert main(["compare", str(source), str(other), "--json"]) == 3
    found = json.loads(capsys.readouterr().out)
    assert found["variables"]["rain"]["changed_missing"] == 3 and "heat" in found["absent"]


@pytest.mark.parametrize(
    ("flag", "limit", "holds"),
    [("--max-abs-error", 0.017, True), ("--max-abs-error", 0.01, True), ("--max-rmse", 0.1, False)],
)
def test_the_stored_type_keeps_the_bound_or_says_so(source, capsys, flag, limit, holds):
    small, back = source.with_suffix(".tr"), source.with_name("back.nc")
    assert main(["encode", str(source), "--key=heat", f"{flag}={limit}", "-o", str(small)]) == 0
    assert main(["compare", str(source), str(small)]) == 0
    absent = capsys.readouterr().err
    assert "'rain'" in absent and "'time'" not in absent
    assert main(["reconstruct", str(small), "--stored-type", "-o", str(back)]) == 0
    assert ("bound may not hold" in capsys.readouterr().err) != holds
    errors = xarray.load_dataset(back).heat - xarray.load_dataset(source).heat
    assert not holds or abs(errors).max() <= limit


def test_labels_show_their_cost_and_can_be_left_out(source):
    heat = xarray.load_dataset(source).heat.drop_encoding()
    full, bare = (torchtr.encode(heat, max_abs_error=1, labels=it, seed=0) for it in (True, False))
    assert full.label_bytes == full.nbytes - bare.nbytes > heat.lat.size
    assert f"label_bytes={full.label_bytes}" in repr(full) and bare.labels is None
    np.testing.assert_array_equal(full, bare)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failure_leaves_the_old_store_and_no_litter(source, monkeypatch, failure):
    dataset, path = xarray.load_dataset(source)[["rain"]], source.with_suffix(".zarr")
    to_zarr(dataset, path, {})
    with pytest.raises(FileExistsError, match="overwrite"):
        to_zarr(dataset, path, {})
    calls, to_bytes = itertools.count(), writing.to_bytes

    def failing(*arguments):
        if next(calls) == 3:
            if failure is OSError:
                raise failure
            signal.raise_signal(signal.SIGINT)
        return to_bytes(*arguments)

    monkeypatch.setattr(writing, "to_bytes", failing)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may ignore it
    with pytest.raises(failure):
        to_zarr(dataset, path, {"*": {"max_rmse": 1}}, chunks={"time": 1}, overwrite=True)
    signal.signal(signal.SIGINT, handler)
    assert {it.name for it in source.parent.iterdir()} == {"in.nc", "in.zarr"}
    xarray.testing.assert_identical(xarray.open_zarr(path), dataset)


def test_values_that_their_encoding_cannot_hold_are_refused(source):
    dataset = xarray.load_dataset(source)[["heat"]]
    dataset.heat.values += 0.003
    with pytest.raises(ValueError, match="drop_encoding"):
        to_zarr(dataset, source.with_suffix(".zarr"), {})
    assert list(source.parent.iterdir()) == [source]


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [
        ({"hat": {"max_rmse": 1}}, "no data variable 'hat'"),
        ({"place": {"max_rmse": 1}}, "not an array of numbers"),
        ({"heat": 0.1}, "must be like"),
        ({"heat": {"abs": 0.1}}, "exactly one"),
    ],
)
def test_bad_bounds_are_refused_by_name(source, bounds, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        to_zarr(xarray.load_dataset(source), source.with_suffix(".zarr"), bounds)


def test_a_cluster_does_the_work(source):
    program = """
import sys, distributed, torchtr, xarray
options = {"n_workers": 1, "dashboard_address": None, "host": "127.0.0.1"}
with distributed.Client(**options) as client, xarray.open_dataset(sys.argv[1]) as dataset:
    bounds = {"rain": {"max_range_error": 0.01}}
    report = torchtr.codecs.to_zarr(dataset[["rain"]], sys.argv[2], bounds, progress=True)
    assert report["rain"].rmse > 0 and "torch" not in sys.modules
"""
    command = [sys.executable, "-c", program, source, source.with_suffix(".zarr")]
    subprocess.run(command, check=True)


def test_a_share_of_the_range_outlasts_an_outlier_and_copies(tmp_path):
    values = np.random.default_rng(0).normal(size=(9, 30, 20))
    limit, values[4, 4, 4] = 0.01 * np.ptp(values), 1e20
    dataset = xarray.Dataset({"heat": (("t", "y", "x"), values)})
    for name in "abc":
        bounds, chunks = {"*": {"max_range_error": 0.01}}, {"t": 24}
        to_zarr(dataset, tmp_path / name, bounds, rewritable=True, chunks=chunks)
        dataset = xarray.open_zarr(tmp_path / name)
        assert abs(dataset.heat - values).max() <= limit
    assert dataset.heat.encoding["chunks"][0] == 24
