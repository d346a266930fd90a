import doctest
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray
from reference import planted
from safetensors.torch import load_file
from torch.testing import assert_close

import torchtr
from torchtr import Stream, decompose
from torchtr.cli import main
from torchtr.streaming import stream as module

FIXTURE = Path(__file__).parents[1] / "fixtures" / "stream_v1.safetensors"
RANKS = (2, 3, 1)
DATA = planted((60, 12, 14), RANKS, noise=0.02)


def streamed(data, rank=RANKS, mode=0, length=6, mask=None):
    stream = Stream(rank, mode, seed=0)
    for start in range(0, data.shape[mode], length):
        part = (slice(None),) * mode + (slice(start, start + length),)
        stream.append(data[part], mask=None if mask is None else mask.expand_as(data)[part])
    return stream


def true_error(stream, data, mask=...):
    return float((stream.ring.full() - data)[mask].norm() / data[mask].norm())


def field(length=30):
    """What the fixture's stream was given: its first 23 days, in batches of 22 and 1."""
    t, y, x = np.ogrid[:length, :6, :7]
    values = 280 + np.sin(t / 3) * np.cos(x / 2) + y * np.cos(t / 5) + (t * y * x % 5) / 5
    values = np.where((x < 2) & (y > 3), np.nan, values).astype("f4")
    coords = {"time": np.arange(length).astype("M8[D]").astype("M8[ns]"), "y": list("abcdef")}
    return xarray.DataArray(values, coords, ("time", "y", "x"), "sst", {"units": "K"})


@pytest.mark.parametrize("seed", range(6))
def test_a_ring_is_found_from_batches_of_any_length_along_any_mode(seed, device):
    rng = np.random.default_rng(seed)
    order = 2 + seed % 3
    mode, shape = int(rng.integers(order)), rng.integers(8, 13, order)
    shape[mode], ranks = 50, tuple(rng.integers(1, 4, order).tolist())
    dtype = [torch.float32, torch.complex64, torch.float64, torch.complex128][seed % 4]
    data = planted(tuple(shape.tolist()), ranks, dtype, noise=0.03).to(device)
    unit, stream = 10.0 ** rng.integers(-25, 25), Stream(ranks, mode - order, seed=seed)
    for batch in data.tensor_split(sorted(rng.integers(0, 50, 12).tolist()), mode):
        stream.append(batch * unit)
    assert (len(stream), stream.ring.ranks, stream.ring.dtype) == (50, ranks, dtype)
    error = float((stream.ring.full() / unit - data).norm() / data.norm())
    assert error < 0.0305
    assert stream.error == pytest.approx(error, rel=0.03)


def test_real_data_comes_close_to_one_fit_of_everything():
    from tensorly.datasets import load_indian_pines

    cube = torch.tensor(load_indian_pines().tensor[::2, ::3, ::5].copy(), dtype=torch.float32)
    stream = streamed(cube, 4, length=5)
    assert true_error(stream, cube) < 1.05 * decompose(cube, 4, seed=0).error
    assert stream.error == pytest.approx(true_error(stream, cube), rel=0.05)


@pytest.mark.parametrize("shape", [(60, 12, 14), (12, 14), (60, 1, 14)])
def test_hidden_cells_do_not_matter(shape):
    mask = torch.rand(shape, generator=torch.Generator().manual_seed(0)) < 0.7
    mask = mask.expand_as(DATA).clone()
    mask[24:30] &= len(shape) == 2
    stream = streamed(DATA.where(mask, torch.nan), mask=mask)
    assert true_error(stream, DATA, mask) < 0.021
    assert stream.error == pytest.approx(true_error(stream, DATA, mask), rel=0.15)
    assert np.array_equal(stream.ring.to_xarray().notnull(), mask)


def test_the_ring_is_there_from_the_first_slice_and_after_zeros():
    data, stream = torch.cat([0 * DATA[:3], DATA]), Stream(RANKS, seed=0)
    stream.append(data[:3])
    assert stream.error == 0 and stream.ring.shape == (3, 12, 14) and not stream.ring.full().any()
    for start, stop in [(3, 4), (4, 4), (4, 40), (40, 41)]:
        stream.append(data[start:stop])
        assert stream.error == pytest.approx(true_error(stream, data[:stop]), rel=0.05)
    assert stream.ring[:3].abs().max() < 1e-6


def test_only_a_row_for_each_slice_is_kept():
    data = planted((400, 30, 30), 1, noise=0.1)
    sizes = [len(pickle.dumps(streamed(data[:n], 1, length=4))) for n in (40, 400)]
    assert sizes[1] - sizes[0] < 360 * (2**2 * 8 + 8)


def test_labels_follow_the_batches_however_their_modes_are_ordered():
    data, stream = field(), Stream(2, "time", seed=0)
    stream.append(data[:12].transpose("y", "time", "x"))
    stream.append(data[12])
    stream.append(data[13:, ::-1])
    back = stream.ring.to_xarray().transpose(*data.dims)
    xarray.testing.assert_allclose(back, data, rtol=5e-3)
    assert (back.name, back.attrs) == ("sst", {"units": "K"})
    with pytest.warns(UserWarning, match="no labels along 'time'"):
        stream.append(np.ma.masked_invalid(data[:2].transpose("y", "time", "x").values))
    assert set(stream.ring.to_xarray().coords) == {"y"}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("calendar", ["noleap", "360_day", "standard"])
def test_times_that_count_from_different_dates_are_joined(calendar, tmp_path):
    times = xarray.date_range(
        "2000-02-27", periods=12, freq="7h", calendar=calendar, use_cftime=True
    )
    data, stream = field(12).assign_coords(time=times), Stream(1, "time", seed=0)
    stream.append(data[:1])
    stream.append(data[1])
    stream.append(data[2:7])
    stream.save(tmp_path / "stream")
    stream = torchtr.load(tmp_path / "stream")
    stream.append(data[7:])
    found = stream.ring.to_xarray().time.dt
    assert list(found.strftime("%F %T").values) == list(times.strftime("%F %T"))
    assert found.calendar == calendar or calendar == "standard"


@pytest.mark.filterwarnings("error::UserWarning")
def test_daily_files_keep_their_times_and_their_bounds(tmp_path):
    stream, hour = Stream(1, "time", seed=0), np.timedelta64(1, "h")
    times = np.datetime64("2019-03-01", "ns") + 6 * hour * np.arange(12)
    data = field(12).assign_coords(time=times).drop_vars("y").to_dataset()
    data["edges"] = ("time", "end"), np.stack([times, times + 6 * hour], 1)
    data.time.attrs["bounds"] = "edges"
    for day, unit in enumerate(["days", "hours", "minutes"]):
        part, path = data.isel(time=slice(4 * day, 4 * day + 4)).copy(), tmp_path / f"{day}.nc"
        stored = {"units": f"{unit} since 2019-03-0{day + 1}", "dtype": "f8"}
        part.time.encoding, part.edges.encoding = stored, dict(stored)
        part.to_netcdf(path)
        stream.append(torchtr.read_tensor(path, "sst"))
    torchtr.write_tensor(tmp_path / "all.nc", stream.ring)
    back = xarray.load_dataset(tmp_path / "all.nc")
    assert np.array_equal(back.time, times) and np.array_equal(back.edges, data.edges)
    with pytest.warns(UserWarning, match="no coordinate 'edges'"):
        stream.append(field(1).drop_vars("y"))  # NumPy's times
    assert np.array_equal(stream.ring.labels["time"], [*times, field().time.values[0]])


def coordinates_of(*batches):
    """Of a stream whose batches have one slice each, and these coordinates."""
    stream = Stream(1, "time", seed=0)
    for day, coords in enumerate(batches):
        stream.append(field(2)[day : day + 1].assign_coords(coords))
    return stream.ring.to_xarray().coords


def counted(number, since, calendar="standard", dims=("time",)):
    attrs = {"units": f"days since {since}", "calendar": calendar}
    return dims, np.full((1, 6)[: len(dims)], number), attrs


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("name", "first", "second", "last"),
    [
        # These calendars put the year 1 two days apart.
        (
            "time",
            counted(730120, "0001-01-01"),
            counted(730120, "0001-01-01", "proleptic_gregorian"),
            "2000-01-02",
        ),
        ("time", np.array(["2000"], "M8[ns]"), np.array(["2300"], "M8[s]"), "2300-01-01"),
        (
            "scanned",
            counted(0, "2000-01-01", dims=("time", "y")),
            counted(1, "2000-03-01", dims=("time", "y")),
            "2000-03-02",
        ),
    ],
)
def test_every_time_keeps_its_date(name, first, second, last):
    assert str(coordinates_of({name: first}, {name: second})[name].values.flat[-1])[:10] == last


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (counted(40, "2000-01-01", "noleap"), counted(40, "2000-01-01", "360_day")),
        (("time", [1], {"units": "h"}), ("time", [1], {"units": "s"})),
        (1, 2),
        (("x", np.arange(7)), ("x", -np.arange(7))),
    ],
)
def test_a_coordinate_that_does_not_hold_for_all_batches_is_dropped_and_named(first, second):
    assert "other" in coordinates_of({"other": first}, {"other": first})
    with pytest.warns(UserWarning, match="no coordinate 'other'"):
        assert set(coordinates_of({"other": first}, {"other": second})) == {"time", "y"}


def test_appending_never_swaps_the_warning_filters_which_all_threads_share(monkeypatch):
    stream = Stream(1, "time", seed=0)
    batches = [field(1).assign_coords(time=counted(0, f"2000-01-0{day}")) for day in (1, 2, 3)]
    stream.append(batches[0])
    with monkeypatch.context() as patch:
        patch.delattr("warnings.catch_warnings")
        for batch in batches[1:]:
            stream.append(batch)
    assert len(stream.ring.labels["time"]) == 3


def test_times_of_another_calendar_are_not_joined():
    stream = Stream(1, "time", seed=0)
    first, second = (
        field(3).assign_coords(time=xarray.date_range("2000-01-01", periods=3, calendar=calendar))
        for calendar in ("noleap", "360_day")
    )
    stream.append(first)
    with pytest.warns(UserWarning, match="no labels along 'time'"):
        stream.append(second)
    assert "time" not in stream.ring.to_xarray().coords


def test_the_warning_filters_are_never_touched(monkeypatch):
    """All threads share them, so another thread could make a passing change last."""
    batches = DATA.numpy().copy()
    batches.flags.writeable = False
    streamed(batches[:1]).error  # noqa: B018  (imports may set filters)
    with warnings.catch_warnings(), monkeypatch.context() as patch:
        warnings.simplefilter("error")
        patch.setattr(warnings, "catch_warnings", None)
        assert streamed(batches[:1]).error < 0.03 and streamed(batches).error < 0.03


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda batch: batch[:, :5], r"takes \(any, 6, 7\)"),
        (lambda batch: batch.values[0], "give one slice a mode 0"),
        (lambda batch: batch.values, "NaN"),
        (lambda batch: batch.fillna(np.inf), "infinity"),
        (lambda batch: batch * 1j, "imaginary"),
        (lambda batch: batch.assign_coords(y=list("uvwxyz")), "labels along 'y' differ"),
        (lambda batch: batch.assign_attrs(units="degC"), "'degC', but the stream is in 'K'"),
        (lambda batch: "text", "numeric"),
    ],
)
@pytest.mark.filterwarnings("ignore:this batch has no labels")
def test_a_bad_batch_is_refused_and_leaves_no_trace(spoil, message, tmp_path):
    stream = torchtr.load(FIXTURE)
    with pytest.raises((ValueError, TypeError), match=message):
        stream.append(spoil(field()[23:]))
    stream.save(tmp_path / "after")
    torchtr.load(FIXTURE).save(tmp_path / "before")
    after, before = (load_file(tmp_path / name) for name in ("after", "before"))
    assert_close(after, before, rtol=0, atol=0, equal_nan=True)


def test_an_empty_stream_and_bad_arguments_are_named():
    with pytest.raises(ValueError, match="empty"):
        Stream(2).ring  # noqa: B018
    with pytest.raises(ValueError, match="rank must be at least 1"):
        Stream(0)
    stream = Stream((2, 3), 3)
    with pytest.raises(ValueError, match="mode=3 is out of range"):
        stream.append(DATA)
    with pytest.raises(ValueError, match="has 2 entries"):
        Stream((2, 3)).append(DATA)


@pytest.mark.parametrize("stop", [0, 1, 31])
def test_a_saved_stream_goes_on_as_if_unbroken(stop, tmp_path):
    data = DATA * (1 + 1j)
    stream = streamed(data[:stop])
    stream.save(tmp_path / "stream")
    twin = torchtr.load(tmp_path / "stream")
    if stop:
        assert stream.error < 0.03  # looking changes nothing
    for each in (stream, twin):
        each.append(data[stop:])
    assert_close(twin.ring.full(), stream.ring.full())
    assert twin.error == pytest.approx(stream.error)


def test_version_1_of_the_file_is_continued():
    data, stream = field(), torchtr.load(FIXTURE)
    stream.append(data[23:])
    xarray.testing.assert_allclose(stream.ring.to_xarray(), data, rtol=5e-3)


def test_the_command_line_expands_a_stream(tmp_path):
    assert main(["reconstruct", str(FIXTURE), "-o", str(tmp_path / "field.npy"), "--quiet"]) == 0
    assert np.nanmax(abs(np.load(tmp_path / "field.npy") - field().values[:23])) < 1.5


def test_the_example_runs():
    assert doctest.testmod(module) == (0, 5)
