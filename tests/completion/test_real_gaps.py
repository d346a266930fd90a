"""The data that users have: mixed units, counts, patches, land, and a missing last day."""

import json
import warnings

import numpy as np
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import distance_transform_edt, gaussian_filter
from scipy.signal import lfilter

import torchtr
from torchtr import complete
from torchtr.cli import main
from torchtr.completion.averaging import Draws

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SEEDS = pytest.mark.parametrize("seed", range(2))


def rmse(guess, truth, cells):
    return np.sqrt(np.mean(abs(np.asarray(guess) - truth)[cells] ** 2))


def relative(result, truth, cells):
    return rmse(result.filled(), truth, cells) / rmse(0, truth, cells)


def coverage(result, truth, cells, level=0.9):
    lower, upper = (end.numpy() for end in result.interval(level))
    return ((lower <= truth) & (truth <= upper))[cells].mean()


def hide(truth, cells):
    return np.where(cells, np.nan, truth).astype(np.result_type(truth, "f4"))


def smooth(rng, shape, widths):
    field = gaussian_filter(rng.normal(size=shape), widths)
    return field / field.std()


def weather(rng):
    """Stations × hours × variables, whose units and memories are drawn."""
    shape = rng.integers(2, 5), rng.integers(1500, 2000)
    columns = []
    for memory in rng.permutation([0.8, 0.9, 0.97, 0.99]):
        shared = lfilter([1], [1, -memory], rng.normal(size=shape[1]))
        series = shared / shared.std() + 0.05 * rng.normal(size=shape)
        columns.append(10 ** rng.uniform(-3, 3) * (series + rng.choice([-3, 0, 20, 150])))
    return np.stack(columns, -1)


@SEEDS
def test_each_variable_beats_a_line_in_time_and_says_its_error(seed):
    rng = np.random.default_rng(seed)
    truth = weather(rng)
    hidden, line, hours = rng.random(truth.shape) < 0.2, truth.copy(), np.arange(truth.shape[1])
    for station, variable in np.ndindex(len(truth), 4):
        seen = ~hidden[station, :, variable]
        line[station, :, variable] = np.interp(hours, hours[seen], truth[station, seen, variable])
    result = complete(hide(truth, hidden), seed=seed)
    assert result.variable_mode == 2
    assert_array_equal(result.filled()[~hidden], truth[~hidden])
    for variable, said in enumerate(result.slice_errors(2)):
        own = hidden & (np.arange(4) == variable)
        error = rmse(result.filled(), truth, own)
        assert error < 0.9 * rmse(line, truth, own)
        assert 1 / 1.6 < said / error < 1.6  # a few cells, with no station left, hold most of it
        assert 0.82 < coverage(result, truth, own) < 0.97
        assert rmse(result.ring.full(), truth, own) < truth[..., variable].std()
    assert "slice 3 of mode 2: RMSE" in repr(result)
    assert "line along mode 1" in repr(result)


def test_a_given_rank_is_kept_though_variables_are_standardised():
    truth = weather(np.random.default_rng(0))
    hidden = np.random.default_rng(1).random(truth.shape) < 0.2
    assert complete(hide(truth, hidden), rank=2, draws=2, seed=0).ring.ranks == (2, 2, 2)


@pytest.mark.parametrize("rate", [0.15, 4])
def test_counts_keep_their_total_and_their_intervals_hold(rate):
    rng = np.random.default_rng(0)
    rates = rate * np.einsum("i,j,k->ijk", *(rng.gamma(2, 0.5, n) for n in (34, 26, 29)))
    truth, hidden = rng.poisson(rates).astype("f4"), rng.random(rates.shape) < 0.3
    result = complete(hide(truth, hidden), seed=0)
    fills = result.filled().numpy()[hidden]
    assert result.likelihood == "count" and fills.min() >= 0
    assert fills.sum() == pytest.approx(rates[hidden].sum(), rel=0.05)
    for cells in (hidden, hidden & (rates > np.quantile(rates, 0.9))):
        assert 0.88 < coverage(result, truth, cells) < 0.995
    assert coverage(result, truth, hidden, 0.5) < coverage(result, truth, hidden)


def test_rain_is_not_negative_and_its_total_is_unbiased():
    rng = np.random.default_rng(0)
    storms = smooth(rng, (80, 16, 18), (0.3, 3, 3))
    truth = 6 * np.maximum(storms + 0.5 * rng.normal(size=storms.shape) - 0.8, 0) ** 2
    hidden = rng.random(truth.shape) < 0.3
    result = complete(hide(truth, hidden), seed=0)
    fills = result.filled().numpy()[hidden]
    assert result.likelihood == "nonnegative" and fills.min() >= 0
    assert fills.sum() == pytest.approx(truth[hidden].sum(), rel=0.06)
    assert coverage(result, truth, hidden) > 0.88
    plain = complete(hide(truth, hidden), likelihood="gaussian", rank=2, draws=2, seed=0)
    assert plain.filled().min() < 0


def test_bounds_may_be_beyond_the_range_of_the_dtype():
    data = 1e-30 * np.array([[1, 2, 3], [2, np.nan, 6]], "f4")
    free, bounded = (complete(data, bounds=it, draws=2, seed=0) for it in (None, (-1e10, 1e300)))
    assert_array_equal(bounded.filled(), free.filled())


@pytest.mark.parametrize("seen", [0, 1])
def test_a_variable_that_is_hardly_observed_is_named_if_it_is_wanted(seen):
    warm, wet = np.random.default_rng(0).normal(size=(2, 6, 20))
    wet.flat[seen:] = np.nan
    data = xr.Dataset({"warm": (("x", "y"), 288 + warm), "wet": (("x", "y"), wet)})
    with pytest.warns(UserWarning, match="only once: wet\\."):
        complete(data, where=True, rank=1, draws=2, seed=0)
    complete(data, where=np.array([True, False])[:, None, None], rank=1, draws=2, seed=0)


def test_deviations_are_of_the_errors_size_with_fewer_cells_than_parameters():
    ratios = []
    for seed in range(6):  # each holds back only a few cells, so one alone is rough
        rng = np.random.default_rng(seed)
        truth = 288 + rng.normal(size=(8, 84, 3))
        hidden = rng.random(truth.shape) < 0.96
        result = complete(hide(truth, hidden), where=True, draws=8, seed=seed)
        filled, deviations = result.filled(return_std=True)
        ratios.append(float(deviations[hidden].median()) / rmse(filled, truth, hidden))
    assert 1 / 1.5 < np.median(ratios) < 1.5 and max(ratios) < 3


def test_fills_and_intervals_keep_within_bounds():
    rng = np.random.default_rng(0)
    truth = np.clip(50 + 60 * smooth(rng, (6, 300), (0, 4)), -0.1, 100.1).astype("f4")
    hidden = rng.random(truth.shape) < 0.4
    free, bound = (
        complete(hide(truth, hidden), bounds=it, rank=2, seed=0) for it in (None, (-0.1, 100.1))
    )
    assert free.filled().max() > 101
    for part in (bound.filled(), *bound.interval(0.99), bound.predict(np.argwhere(~hidden))):
        assert part.min() >= -0.1 and part.max() <= 100.1
    assert coverage(bound, truth, hidden) > 0.86


@SEEDS
@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_clouds_through_all_bands_beat_the_nearest_pixel(seed, dtype):
    rng = np.random.default_rng(seed)
    rows, columns, bands = *rng.integers(36, 56, 2), rng.integers(4, 9)
    spectra = rng.normal(0, 200, (3, bands)) * (
        1 if dtype == "f4" else np.exp(1j * np.arange(bands))
    )
    truth = 2000 + smooth(rng, (rows, columns, 3), (3, 3, 0)) @ spectra
    truth = (truth + 5 * rng.normal(size=truth.shape)).astype(dtype)
    cloud = smooth(rng, (rows, columns), 2) > 0.8
    with pytest.warns(UserWarning, match="fibres along mode 2 that are never observed"):
        result = complete(hide(truth, cloud[..., None]), draws=4, seed=seed)
    nearest = truth[tuple(distance_transform_edt(cloud, None, False, True))]
    assert rmse(result.filled(), truth, cloud) < 0.8 * rmse(nearest, truth, cloud)
    assert result.validation_error < 0.8 * result.baselines["nearest cell"]
    deviations = result.filled(return_std=True)[1].numpy()
    inside = abs(result.filled().numpy() - truth) < 1.645 * deviations
    assert 0.75 < inside[cloud].mean() < 0.99


@SEEDS
@pytest.mark.parametrize("way", [1, -1])
def test_a_missing_day_at_an_end_follows_the_period(seed, way):
    rng = np.random.default_rng(seed)
    period, days = int(rng.integers(12, 40)), rng.integers(10, 20)
    day = np.tile(2 + smooth(rng, period, 2), days)
    truth = rng.uniform(50, 300, (12, 1)) * day * rng.normal(1, 0.05, (12, len(day)))
    hidden = np.broadcast_to(np.arange(len(day))[::way] < period, truth.shape)
    result = complete(hide(truth, hidden), seed=seed)
    assert result.periods == {1: period}
    assert relative(result, truth, hidden) < 0.06
    assert 1 / 1.3 < result.validation_error / relative(result, truth, hidden) < 1.3
    assert 0.82 < coverage(result, truth, hidden) < 0.96


@pytest.fixture(scope="module")
def ocean():
    rng = np.random.default_rng(0)
    truth = (20 + smooth(rng, (36, 12, 40), (2, 2, 3)) + smooth(rng, (12, 40), 1)).astype("f4")
    sea = np.ones(truth.shape[1:], bool)
    sea[2:, 14:26] = False
    gaps = (rng.random(truth.shape) < 0.1) & sea
    return (
        truth,
        sea,
        gaps,
        xr.DataArray(hide(truth, gaps | ~sea), dims=("t", "y", "x"), name="sst"),
    )


def test_land_stays_missing_and_has_no_say(ocean, tmp_path):
    truth, sea, gaps, data = ocean
    result = complete(data, where=xr.DataArray(sea.T, dims=("x", "y")), draws=4, seed=0)
    assert 1 / 1.5 < result.validation_error / relative(result, truth, gaps) < 1.5
    land = np.broadcast_to(~sea, truth.shape)
    for part in (*result.filled(return_std=True), *result.interval(), result.to_xarray().values):
        assert_array_equal(np.isnan(np.asarray(part)), land)
    assert_array_equal(result.predict(np.argwhere(gaps | land)).isnan(), land[gaps | land])
    for name in ("out.nc", "out.npy"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*written without")
            torchtr.write_tensor(tmp_path / name, result, fill=True)
        back = np.ma.filled(torchtr.read_tensor(tmp_path / name)[...], np.nan)
        assert_allclose(back, result.filled())


def test_observed_cells_outside_where_are_kept(ocean, tmp_path):
    _, _, gaps, data = ocean
    result = complete(data, where=gaps, rank=1, smooth_modes=(), draws=2, seed=0)
    torchtr.write_tensor(tmp_path / "out.nc", result)
    assert_array_equal(xr.load_dataarray(tmp_path / "out.nc").isnull(), data.isnull() & ~gaps)
    nothing = complete(data, where=False, rank=1, smooth_modes=(), draws=2, seed=0)
    assert_array_equal(nothing.filled(), data)


@pytest.mark.parametrize("seed", range(3))
def test_a_baseline_that_wins_is_what_fills(seed, monkeypatch):
    """The ring is made wild, and stands in for the baselines in the many empty fibres."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=rng.integers(20, 30, 3))
    hidden, sound = rng.random(truth.shape) > 0.03, Draws._summary
    monkeypatch.setattr(Draws, "_summary", lambda *given: [50 + it for it in sound(*given)])
    result = complete(hide(truth, hidden), where=True, rank=1, draws=2, seed=seed)
    assert result.validation_error == pytest.approx(min(result.baselines.values()))
    assert result.validation_error == pytest.approx(relative(result, truth, hidden), rel=0.25)
    assert rmse(result.filled(), truth, hidden) < 1.4


@pytest.mark.parametrize("seed", range(6))
def test_a_shift_or_a_scale_of_the_data_only_shifts_or_scales_the_answer(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(8, 16, 3).tolist())
    truth = smooth(rng, shape, [0, 2 * (seed % 2), 0]) + 0.1 * rng.normal(size=shape)
    truth = truth + torchtr.TensorRing.random(shape, 2, seed=seed).full().numpy()
    shift, scale = rng.choice([-1, 1]) * 10 ** rng.uniform(2, 5), 10 ** rng.uniform(-8, 8)
    if seed == 5:
        truth, shift = truth + 1j * truth[::-1], shift * (1 - 2j)
    data = hide(truth, rng.random(shape) > rng.uniform(0.05, 0.6))
    options = {"where": True, "rank": [None, 1, (2, 1, 3)][seed % 3], "draws": 4, "seed": seed}
    plain, moved = (complete(each, **options) for each in (data, scale * (data + shift)))
    (mean, deviation), (other, wider) = (it.filled(return_std=True) for it in (plain, moved))
    assert_allclose(other / scale - shift, mean, atol=1e-3)
    assert_allclose(wider / scale, deviation, atol=1e-3)
    assert moved.ring.ranks == plain.ring.ranks


@SEEDS
@pytest.mark.parametrize("rank", [None, 2])
def test_few_observations_with_a_large_mean_are_filled_near_it(seed, rank):
    rng = np.random.default_rng(seed)
    truth = torchtr.TensorRing.random(rng.integers(25, 35, 3), 2, seed=seed).full().numpy()
    truth, hidden = 288 + truth / truth.std(), rng.random(truth.shape) > 0.01
    result = complete(hide(truth, hidden), where=True, rank=rank, draws=8, seed=seed)
    assert rmse(result.filled(), truth, hidden) < 1.3
    assert rmse(result.ring.full(), truth, hidden) < 1.5


@pytest.mark.parametrize("seed", range(8, 14))
def test_a_ring_with_more_parameters_than_cells_stays_near_the_data(seed):
    rng = np.random.default_rng(seed)
    truth = torchtr.TensorRing.random(rng.integers(25, 35, 3), 2, seed=seed).full().numpy()
    truth, hidden = 288 + truth / truth.std(), rng.random(truth.shape) > 0.005
    result = complete(hide(truth, hidden), where=True, rank=2, draws=8, seed=seed)
    assert rmse(result.filled(), truth, hidden) < 1.2
    assert rmse(result.ring.full(), truth, hidden) < 1.2


def test_a_product_far_from_zero_is_recovered_at_its_own_rank():
    rng = np.random.default_rng(0)
    truth = np.einsum("i,j,k->ijk", *(rng.uniform(1, 2, size) for size in (12, 14, 9)))
    hidden = rng.random(truth.shape) < 0.5
    result = complete(hide(truth, hidden), rank=1, smooth_modes=(), draws=4, seed=0)
    assert result.ring.ranks == (1, 1, 1)
    assert relative(result, truth, hidden) < 1e-3
    assert rmse(result.ring.full(), truth, hidden) < 0.01


def commuters(rng, days):
    """Stations × days × hours, with weekends and with days that are busier than others."""
    hours = np.arange(16)
    peaks = sum(np.exp(-((hours - at) ** 2) / 3) for at in (3, 11))
    is_off = (np.arange(days) % 7 >= 5)[:, None]
    rates = np.where(is_off, np.exp(-((hours - 8) ** 2) / 30), 0.1 + 1.5 * peaks)
    rates = rng.gamma(2, 150, (12, 1, 1)) * rates * rng.normal(1, 0.04, (days, 1))
    return rng.poisson(rates).astype("f4")


def test_a_last_day_beats_the_day_before_on_any_day_of_the_week():
    counts, ratios = commuters(np.random.default_rng(0), 18), []
    for days in range(12, 19):
        truth = counts[:, :days].reshape(len(counts), -1)
        hidden = np.broadcast_to(np.arange(truth.shape[1]) >= 16 * (days - 1), truth.shape)
        result = complete(hide(truth, hidden), rank=1, draws=2, seed=0)
        error = rmse(result.filled(), truth, hidden)
        ratios.append(error / rmse(np.roll(truth, 16, 1), truth, hidden))
        assert result.validation_error > 0.3 * relative(result, truth, hidden)
    assert np.mean(ratios) < 0.85 and max(ratios) < 1.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "poisson"}, "likelihood must be one of"),
        ({"likelihood": "count"}, "whole numbers"),
        ({"likelihood": "nonnegative", "data": [[-1, 2], [3, np.nan]]}, "no negative value"),
        ({"bounds": (1, 2)}, "from 0.5 to 3, which is outside bounds"),
        ({"bounds": (2, 1)}, "low below its high"),
        ({"bounds": (np.nan, 1)}, "low below its high"),
        ({"bounds": 5}, r"must be \(low, high\)"),
        ({"bounds": "01"}, r"must be \(low, high\)"),
        ({"bounds": (0, None), "data": [[1j, 2], [3, np.nan]]}, "complex values have no order"),
        ({"where": np.ones(3, bool)}, r"where has shape \(3,\)"),
        ({"where": np.ones(2)}, "where must be boolean, True where wanted"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        complete(**{"data": [[0.5, 2], [3, np.nan]], **options})


@pytest.mark.parametrize("seed", range(24))
def test_any_small_case_gives_ordered_finite_answers(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(
        rng.choice([1, 2, 3, 5, 9, 24], rng.integers(2, 5), p=[0.1, 0.1, 0.2] + [0.2] * 3)
    )
    truth = [
        rng.normal(size=shape).cumsum(rng.integers(len(shape))) * 10.0 ** rng.integers(-20, 20),
        rng.poisson(0.3, shape),
        np.full(shape, 7.0),
        rng.gamma(1, 1, shape) * 10.0 ** rng.integers(-4, 4, shape[-1]),
    ][seed % 4].astype(rng.choice(["f4", "f8"]))
    hidden = np.zeros(shape, bool)
    for _ in range(2):
        hidden |= rng.random([rng.choice([1, size]) for size in shape]) < 0.25
    hidden.flat[:2] = False
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*never observed")
        warnings.simplefilter("error", RuntimeWarning)
        result = complete(hide(truth, hidden), rank=rng.choice([1, 2]), draws=3, seed=seed)
    (filled, deviations), (lower, upper) = result.filled(return_std=True), result.interval()
    assert all(part.isfinite().all() for part in (filled, deviations, lower, upper))
    assert (lower <= filled).all() and (filled <= upper).all()
    assert np.isfinite(result.validation_error)
    assert_array_equal(filled[~hidden], truth[~hidden])
    assert filled.abs().max() <= 10 * abs(truth).max()
    predicted = result.predict(torch.from_numpy(np.argwhere(hidden)))
    assert_allclose(predicted, filled[hidden], atol=1e-4 * abs(truth).max())


def test_the_command_line(ocean, tmp_path, monkeypatch, capsys):
    truth, sea, gaps, data = ocean
    monkeypatch.chdir(tmp_path)
    data.to_netcdf("in.nc")
    xr.DataArray(sea.astype("i1"), dims=("y", "x"), name="sea").to_netcdf("sea.nc")
    flags = (
        "--where sea.nc --bounds 10, --likelihood gaussian --lower a.nc --upper b.nc --level 0.8"
    )
    assert main(f"complete in.nc -o out.nc {flags} --rank 2 --seed 0 --json".split()) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["validation_error"] < min(facts["baselines"].values())
    assert (facts["likelihood"], len(facts["slice_errors"][0]), facts["warnings"]) == (
        "gaussian",
        36,
        [],
    )
    lower, filled, upper = (xr.load_dataarray(f"{name}.nc").values for name in ("a", "out", "b"))
    assert_array_equal(np.isnan(filled[0]), ~sea)
    assert 0.72 < ((lower <= truth) & (truth <= upper))[gaps].mean() < 0.9
    assert main(["complete", "in.nc", "-o", "all.nc", "--rank", "1"]) == 0
    assert "pass --where all" in capsys.readouterr().err
    assert main(["complete", "in.nc", "-o", "sea.nc", "--where", "sea.nc", "--force"]) == 1
    assert main(["complete", "in.nc", "-o", "new.nc", "--level", "90"]) == 1
