"""Writing never harms the file that it replaces, nor any input."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import torchtr
from torchtr._files import replacing
from torchtr.cli import main

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it sets limits and permissions")
TESTS = Path(__file__).parents[1]
CUBE = np.random.default_rng(0).random((8, 9, 5))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    usual = os.umask(0o022)
    yield
    os.umask(usual)


def test_on_a_full_disk_every_writer_says_so_and_leaves_the_old_file():
    encoded = min((TESTS / "fixtures").glob("encoded_v2/*.tr"))
    command = [sys.executable, TESTS / "io" / "full_disk_worker.py", encoded]
    run = subprocess.run(command, capture_output=True, text=True)
    assert (run.stdout, run.stderr, run.returncode) == ("done\n", "", 0)


@pytest.mark.parametrize("name", ["ring", "a.npy"])
def test_a_pipe_is_not_replaced(name):
    os.mkfifo(name)
    ring = torchtr.TensorRing.random((4, 5, 6), 2)
    with pytest.raises(ValueError, match="not a regular file"):
        ring.save(name) if name == "ring" else torchtr.write_tensor(name, ring)
    assert Path(name).is_fifo()


def modes():
    return {path: path.stat().st_mode & 0o777 for path in Path().rglob("*")}


@pytest.mark.parametrize("name", ["ring", "a.nc", "a.tif", "a.hdr", "a.zarr"])
@pytest.mark.parametrize("mode", [0o700, 0o770])
def test_permissions_are_kept(name, mode):
    ring = torchtr.TensorRing.random((4, 5, 6), 2)
    write = ring.save if name == "ring" else lambda path: torchtr.write_tensor(path, ring)
    write(name)
    assert set(modes().values()) <= {0o644, 0o755}
    for path in modes():
        path.chmod(mode if path.is_dir() else mode & 0o666)
        os.utime(path, (0, 0))
    before = modes()
    write(name)
    assert modes() == before
    assert all(path.stat().st_mtime > 0 for path in before)


def test_a_private_file_is_private_while_it_is_written():
    Path("a").touch(0o600)
    with replacing("a") as scratch:
        scratch.write_text("secret")
        assert set(modes().values()) == {0o600}


def test_the_owner_is_kept():
    if os.geteuid():
        pytest.skip("only root can give a file away")
    Path("a.npy").touch(0o640)
    os.chown("a.npy", 12, 34)
    torchtr.write_tensor("a.npy", CUBE)
    found = os.stat("a.npy")
    assert (found.st_uid, found.st_gid, found.st_mode & 0o777) == (12, 34, 0o640)


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def ome(own):
    """The description of one of two files that each hold a plane of an image."""
    planes = "".join(
        f'<TiffData FirstZ="{n}" PlaneCount="1"><UUID FileName="{n}.ome.tif">{n}</UUID></TiffData>'
        for n in range(2)
    )
    sizes = 'SizeX="5" SizeY="9" SizeZ="2" SizeC="1" SizeT="1"'
    pixels = f'<Pixels DimensionOrder="XYZCT" Type="double" {sizes}>{planes}</Pixels>'
    return f'<?xml version="1.0"?><OME UUID="{own}"><Image>{pixels}</Image></OME>'


@pytest.mark.parametrize(
    "command",
    [
        "complete a.npy --mask n.hdr -o n.img",
        "complete a.npy --where n.img -o b.npy --std n.hdr",
        "encode a.npy --max-error 0.5 --mask m.img.hdr -o m.img",
        "encode a.npy --max-error 0.5 --mask m.img -o m.img.hdr",
        "encode w.tif --max-error 0.5 -o w.tfw",
        "complete linked.h5 -o source.h5",
        "complete virtual.h5 -o source.h5",
        "decompose a.npy --rank 2 --init ring -o ring",
        "decompose a.zarr --rank 2 -o b --checkpoint a.zarr/data/0.0.1",
        "encode linked.zarr --bound data:abs=1 -o a.zarr",
        "encode 0.ome.tif --max-error 0.5 -o 1.ome.tif",
    ],
)
def test_no_output_is_an_input(command, capsys):
    np.save("a.npy", CUBE)
    (CUBE > 0.2).astype("u1").tofile("m.img")
    fields = "samples = 9\nlines = 8\nbands = 5\ndata type = 1\ninterleave = bip\n"
    Path("m.img.hdr").write_text(f"ENVI\n{fields}")
    tifffile.imwrite("w.tif", CUBE[0])
    Path("w.tfw").write_text("30\n0\n0\n-30\n15\n15\n")
    with h5py.File("source.h5", "w") as source, h5py.File("linked.h5", "w") as linked:
        source["x"], linked["x"] = CUBE, h5py.ExternalLink("source.h5", "x")
    layout = h5py.VirtualLayout(CUBE.shape, CUBE.dtype)
    layout[:] = h5py.VirtualSource("source.h5", "x", CUBE.shape)
    with h5py.File("virtual.h5", "w") as virtual:
        virtual.create_virtual_dataset("x", layout)
    torchtr.TensorRing.random(CUBE.shape, 2).save("ring")
    torchtr.write_tensor("n.hdr", CUBE > 0.2)
    torchtr.write_tensor("a.zarr", CUBE)
    shutil.copytree("a.zarr", "linked.zarr", ignore=shutil.ignore_patterns("data"))
    os.symlink("../a.zarr/data", "linked.zarr/data")
    for plane in range(2):
        tifffile.imwrite(f"{plane}.ome.tif", CUBE[plane], description=ome(plane), metadata=None)
    before = contents()
    assert main([*shlex.split(command), "--force"]) == 1
    assert "this command also uses" in capsys.readouterr().err
    assert contents() == before


@pytest.mark.parametrize(
    ("header", "data", "written"),
    [("m.img.hdr", "m.img", "m.hdr"), ("m.img.hdr", "m.img", "m.img"), ("m.hdr", "m.rfl", "m.img")],
)
def test_no_envi_image_is_left_with_a_wrong_header(header, data, written):
    torchtr.write_tensor("a.hdr", CUBE)
    os.rename("a.hdr", header)
    os.rename("a.img", data)
    before = contents()
    with pytest.raises(FileExistsError, match=header):
        torchtr.write_tensor(written, CUBE.T)
    assert contents() == before


@pytest.mark.parametrize(
    ("name", "other"), [("a.tif", "a.tif.aux.xml"), ("a.hdr", "a.img.aux.xml")]
)
def test_files_that_other_programs_would_apply_are_named(name, other):
    Path(other).write_text("<PAMDataset/>")
    with pytest.warns(UserWarning, match=other):
        torchtr.write_tensor(name, CUBE)
