import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchtr
from torchtr import plot

matplotlib.use("Agg")
# An old matplotlib uses names that pyparsing has since deprecated.
pytestmark = pytest.mark.filterwarnings("error", "ignore:.* deprecated( -|,) use '")

RING = torchtr.TensorRing.random((5, 6, 7), 2, seed=0, dtype=torch.float64)
DATA = np.random.default_rng(0).normal(size=RING.shape)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    return torchtr.decompose(DATA, 2, method="als", max_sweeps=4, tol=0, seed=0)


def legend(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def images(figure):
    return [ax.images[0].get_array().filled(np.nan) for ax in figure.axes[:3]]


def test_convergence_draws_the_history_and_the_final_error(fit, tmp_path):
    (ax,) = plot.convergence(fit).axes
    assert_allclose(ax.lines[0].get_xydata(), [(r.elapsed, r.error) for r in fit.history])
    assert_allclose(ax.collections[0].get_offsets(), [(fit.seconds, fit.error)])
    assert ax.get_yscale() == "log"
    ax.figure.savefig(tmp_path / "plot.png")


def test_several_fits_are_told_apart(fit):
    direct = torchtr.decompose(DATA, 2, method="svd")
    labels = legend(plot.convergence([fit, direct, fit]))
    assert labels == ["als, rank 2 (fit 1)", "svd, rank 2", "als, rank 2 (fit 3)"]
    figure, ax = plt.subplots()
    assert plot.convergence({"a": fit, 2: fit}, x="sweeps", ax=ax) is figure
    assert legend(figure) == ["a", "2"]
    assert list(ax.lines[1].get_xdata()) == [1, 2, 3, 4]


def sparse(array):
    entries = torch.tensor(array).to_sparse()
    return torchtr.SparseTensor(entries.indices(), entries.values(), array.shape)


@pytest.mark.parametrize("index", [np.s_[..., -1], np.s_[1:4, 2, 1::2], 3])
@pytest.mark.parametrize(
    "store", [np.asarray, torch.tensor, sparse, lambda array: torch.tensor(array).to_sparse()]
)
def test_reconstruction_shows_the_slice(store, index):
    fitted = RING.full().numpy()[index]
    figure = plot.reconstruction(store(DATA), RING, index)
    assert_allclose(images(figure), [DATA[index], fitted, DATA[index] - fitted])
    assert figure.axes[0].images[0].get_clim() == figure.axes[1].images[0].get_clim()


def test_complex_residuals_count_the_phase(tmp_path):
    figure = plot.reconstruction(RING.full() * 1j, RING, 0)
    assert_allclose(images(figure)[2], 2**0.5 * abs(RING[0]))
    assert figure.axes[2].get_title() == "|residual|, relative error 1.41"
    figure.savefig(tmp_path / "plot.png")


@pytest.mark.parametrize("hide", [np.asarray, np.ma.masked_invalid])
def test_missing_entries_are_left_out(hide):
    data = 2 * RING.full().numpy()
    data[0, 1, 2] = np.nan
    figure = plot.reconstruction(hide(data), RING, 0)
    assert np.argwhere(np.isnan(images(figure)[2])).tolist() == [[1, 2]]
    assert figure.axes[2].get_title() == "residual, relative error 0.5"


def test_a_hot_pixel_does_not_set_the_colours():
    data = np.linspace(1, 2, 900).reshape(30, 30)
    data[3, 3] = 1000
    figure = plot.reconstruction(data, torchtr.TensorRing.random(data.shape, 1))
    assert_allclose(figure.axes[0].images[0].get_clim(), (1, 2), atol=0.01)


@pytest.mark.parametrize(
    ("shape", "title"), [((20, 20, 50), "data[:, :, 25]"), ((3, 20, 20), "data[1, :, :]")]
)
def test_the_default_slice(shape, title):
    figure = plot.reconstruction(np.zeros(shape), torchtr.TensorRing.random(shape, 1))
    assert figure.axes[0].get_title() == title


def test_the_default_slice_of_huge_sparse_data_has_its_entries():
    indices = [[1, 7, 7], [5, 70_000, 70_003], [5, 400, 401]]
    data = torchtr.SparseTensor(indices, [1.0, 2, 4], (9, 10**5, 10**5))
    figure = plot.reconstruction(data, torchtr.TensorRing.random(data.shape, 1))
    assert images(figure)[0].sum() == 6


def test_bad_arguments(fit):
    for index in (np.s_[0, 0], np.s_[:, :, 7], np.s_[:, :, :], np.s_[::-1, 0], np.s_[2:2, 0], "x"):
        with pytest.raises(ValueError, match="does not select a matrix"):
            plot.reconstruction(DATA, fit, index)
    with pytest.raises(ValueError, match="shape"):
        plot.reconstruction(DATA.T, fit)
    with pytest.raises(TypeError, match="fit must be"):
        plot.reconstruction(fit, DATA)
    for fits in ([], RING, [fit, None]):
        with pytest.raises(TypeError, match="result of decompose"):
            plot.convergence(fits)
    with pytest.raises(ValueError, match="'seconds' or 'sweeps'"):
        plot.convergence(fit, x="time")


def test_a_missing_matplotlib_names_the_install_command(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"torchtr\[plot\]: pip install matplotlib"):
        plot.convergence(fit)
