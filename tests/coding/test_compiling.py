"""The kernels run side by side, and need no folder to write to."""

import importlib
import os
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import torchtr


def test_no_kernel_holds_the_gil():
    names = [
        module.name
        for package in ("torchtr.coding", "torchtr.encoding")
        for module in pkgutil.iter_modules(importlib.import_module(package).__path__, package + ".")
    ]
    found = (it for name in names for it in vars(importlib.import_module(name)).values())
    options = [it.targetoptions for it in found if numba.extending.is_jitted(it)]
    assert len(options) > 30
    assert all(it.get("nogil") or it.get("forceinline") for it in options)


def test_threads_give_the_bytes_and_cells_of_one(monkeypatch):
    data = np.random.default_rng(0).normal(size=(70, 100, 100)).cumsum(1).astype("f4")
    results = []
    for count in 1, 4:
        with monkeypatch.context() as patch:
            patch.setattr(numba.config, "NUMBA_NUM_THREADS", count)
            small = torchtr.encode(data, max_abs_error=0.1, effort="fast", seed=0)
            assert len(small._contents.residual.starts) > 3
            results.append((small.to_bytes(), np.asarray(small).tobytes()))
    assert results[0] == results[1]


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache is elsewhere")
@pytest.mark.parametrize("has_home", [True, False])
def test_a_read_only_package_works(tmp_path, has_home):
    """Permissions do not stop root, so a plain file stands where each folder would be made."""
    package, home = tmp_path / "torchtr", tmp_path / "home"
    shutil.copytree(
        Path(torchtr.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    for marker in list(package.rglob("__init__.py")):
        marker.with_name("__pycache__").touch()
    (home.mkdir if has_home else home.touch)()
    fixtures = Path(__file__).parents[1] / "fixtures" / "encoded_v1"
    program = "import numpy, sys, torchtr; numpy.save('y.npy', torchtr.load(sys.argv[1]))"
    names = {"HOME": home, "XDG_CACHE_HOME": home / "cache", "PYTHONPATH": tmp_path}
    variables = os.environ | {name: str(path) for name, path in names.items()}
    variables.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, "-W", "error", "-c", program, fixtures / "ring.tr"]
    subprocess.run(command, cwd=tmp_path, env=variables, check=True)
    expected = np.load(fixtures / "decoded.npz")["ring"]
    np.testing.assert_allclose(np.load(tmp_path / "y.npy"), expected, atol=1e-6)
    cached = list(tmp_path.rglob("*.nbi"))
    assert bool(cached) == has_home and all(home in path.parents for path in cached)
