"""A damaged file gives a result that can be used, or a `ValueError`, and nothing else.

For a longer search with new seeds: pytest tests/test_fuzz.py --hypothesis-profile=long
"""

import contextlib
import functools
import json
import math
import shutil
import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path

import mutations
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
import xarray
from hypothesis import given
from hypothesis import strategies as st
from released import SMALL
from torch import nn

import torchtr
from torchtr import read_tensor
from torchtr.encoding import file_format, result
from torchtr.labels import serial

pytestmark = pytest.mark.filterwarnings("ignore")
FIXTURES = Path(__file__).with_name("fixtures")
CUBE = np.arange(60.0).reshape(3, 4, 5) % 7
TABLE = (
    '# sales\nshop,day,id,units\nOslo,2024-01-31,7,3\n"B, C",2024-02-01,17,4.5\nD,2024-02-01,7,\n'
)


def text(content, **options):
    return lambda path: path.write_text(content), mutations.of_text, partial(read_tensor, **options)


def matlab(variables, **options):
    def read(path):
        for key in ("x", "s.a", "s.c{2}"):
            with contextlib.suppress(ValueError):
                read_tensor(path, key)

    return lambda path: scipy.io.savemat(path, variables, **options), mutations.of_bytes, read


def ring(write):
    def read(path):
        found = torchtr.load(path)
        with usable():
            assert found.full().shape == found.shape and repr(found)
            found.save(path)

    is_fixture = isinstance(write, str)
    return (
        partial(shutil.copy, FIXTURES / write) if is_fixture else write,
        mutations.of_own_file,
        read,
    )


def stream(path):
    found = torchtr.load(path)
    with usable():
        assert found.ring.full().shape == found.ring.shape and found.error >= 0
        found.save(path)
    found.append(np.ones(found.ring.shape))


def completion(path):
    found = torchtr.load(path)
    with usable():
        assert found.filled(return_std=True)[1].shape == found.shape and repr(found)
        found.predict([[0] * len(found.shape)], return_std=True)
        found.slice_errors(0)
        found.save(path)


def checkpoint(options, fixture=None, is_finished=False):
    def run(path, callback):
        return torchtr.decompose(SMALL, seed=0, checkpoint=path, callback=callback, **options)

    def write(path):
        if fixture:
            shutil.copy(FIXTURES / "checkpoints_v1" / fixture, path)
        else:
            with contextlib.suppress(ZeroDivisionError):
                run(path, None if is_finished else lambda state: 0 / (state.sweep - 5))

    def read(path):
        fit = run(path, lambda state: state.sweep > 6)
        with usable():
            assert fit.ring.shape == SMALL.shape and fit.error >= 0 and repr(fit)

    return write, mutations.of_own_file, read


def build():
    layers = nn.Embedding(20, 16, padding_idx=1), nn.Linear(16, 16), nn.Linear(16, 16)
    layers[2].weight = layers[1].weight
    model = nn.Sequential(*layers, nn.Conv1d(2, 16, 3))
    model.register_buffer("unsaved", torch.ones(2), persistent=False)
    return model


@functools.cache
def compressed():
    return torchtr.nn.compress(build(), 1.5)[0]


def model(finish, device):
    def read(path):
        with torch.device(device):
            fresh = build()
        torchtr.nn.load(fresh, path)
        with usable():
            assert fresh(torch.tensor([[0, 1]])).shape == (1, 16, 14)

    return lambda path: torchtr.nn.save(finish(compressed()), path), mutations.of_own_file, read


def described():
    def write(path):
        coords = {"t": np.arange(3).astype("M8[D]"), "y": list("abcd"), "x": CUBE[0, 1] ** 0.5}
        data = xarray.DataArray(np.where(CUBE, CUBE, np.nan), coords, name="v", attrs={"a": 1})
        stream = serial.to_bytes(torchtr.decompose(data, 1, max_sweeps=1).ring.description)
        path.write_bytes(zlib.decompressobj(-15, serial._COMMON_WORDS).decompress(stream[1:]))

    def mutate(rng, content):
        head, _, arrays = content.partition(b"\0")
        with contextlib.suppress(ValueError):
            if rng.random() < 0.8:
                return (
                    json.dumps(mutations.of_tree(rng, json.loads(head))).encode() + b"\0" + arrays
                )
        return mutations.of_bytes(rng, content)

    def read(path):
        found = serial.from_bytes(b"\1" + zlib.compress(path.read_bytes())[2:-4], CUBE.shape)
        with usable():
            serial.to_bytes(found)

    return write, mutate, read


def sealed(body, order="little"):
    return body + zlib.crc32(body).to_bytes(4, order)


def of_head(rng, contents):
    stream = file_format.to_bytes(contents)[:-4]
    if not (contents.version > 1 and contents.residual and contents.residual.nbytes):
        return sealed(mutations.of_bytes(rng, stream))
    end = len(stream) - contents.residual.nbytes
    return sealed(sealed(mutations.of_bytes(rng, stream[: end - 4]), "big") + stream[end:])


def of_sizes(rng, contents):
    """Another shape, ranks or sides, for the same streams."""

    def changed(sizes):
        at = rng.randrange(len(sizes))
        size = rng.choice([abs(sizes[at] + rng.choice([-1, 1])), *mutations.INTEGERS])
        return *sizes[:at], size, *sizes[at + 1 :]

    description, model, residual = contents.description, contents.model, contents.residual
    if residual and rng.random() < 0.4:
        residual = residual._replace(sides=changed(residual.sides))
    elif model and rng.random() < 0.6:
        layout = replace(model.layout, ranks=changed(model.layout.ranks))
        vars(model)["layout"] = (
            layout if layout.numbers < 2**27 else model.layout
        )  # or its padding is vast
    else:
        description = replace(description, shape=changed(description.shape))
    return file_format.to_bytes(contents._replace(description=description, residual=residual))


def of_model(rng, contents):
    vars(contents.model)["stream"] = mutations.of_bytes(rng, contents.model.stream)
    return file_format.to_bytes(contents)


def of_block(rng, contents):
    name = rng.choice([it for it in ("residual", "marks") if getattr(contents, it)])
    residual = getattr(contents, name)
    blocks = [residual.blocks(n, n + 1) for n in range(len(residual.starts) - 1)]
    at = rng.randrange(len(blocks))
    if contents.version == 1:
        blocks[at] = mutations.of_bytes(rng, blocks[at])
    else:
        blocks[at] = sealed(mutations.of_bytes(rng, blocks[at][:-4]), "big")
    residual = file_format.Residual.of(residual.step, residual.sides, blocks)
    return file_format.to_bytes(contents._replace(**{name: residual}))


def encoded(fixture):
    def mutate(rng, content):
        """With every checksum good, since other damage stops there."""
        try:
            contents = file_format.from_bytes(content)
        except ValueError:  # the damage so far has been enough
            return content
        ways = [of_head, of_sizes]
        ways += [of_model] * 2 if contents.model else []
        ways += [of_block] * 2 if contents.residual else []
        return rng.choice(ways)(rng, contents)

    @in_bounds()
    def read(path):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                result, "_READ_WHOLE", 2**22 * (path.stat().st_size % 2)
            )  # half are mapped
            found = torchtr.load(path)
        # A residual is parsed only as it is read.
        corner = found[...] if math.prod(found.shape) < 10**5 else found[(slice(8),) * found.ndim]
        with usable():
            assert corner.dtype == found.dtype and repr(found)

    return partial(shutil.copy, fixture), mutate, read


@contextlib.contextmanager
def in_bounds():
    """With NUMBA_BOUNDSCHECK=1 a stray index raises, and the reader would blame the file."""
    try:
        yield
    except ValueError as error:
        assert not isinstance(error.__cause__, IndexError)
        raise


@contextlib.contextmanager
def usable():
    """What has been accepted must not be refused later."""
    try:
        yield
    except ValueError as error:
        raise AssertionError("it was read, but cannot be used") from error


SPARSE = scipy.sparse.csc_matrix(CUBE[0])
NESTED = {"s": {"a": CUBE[0] * 1j, "c": np.array(["text", SPARSE, CUBE > 2], object)}}
FORMATS = {
    "rows.tns": text("# title\ni j k value\n1 1 1 2\n4 2 3 0.5\n2 2 2 -1e3\n"),
    "rows.csv": text(",i,j,value\r\n0,1,1,2\r\n1,4,2,0.5\r\n2,0,2,7\r\n"),
    "sized.tns": text("3 2\n4 2 3\n1 1 1 2\n4 2 3 0.5\n"),
    "x.sptensor": text("sptensor\n3\n4 2 3\n2\n1 1 1 2\n4 2 3 0.5\n"),
    "x.tensor": text("tensor\n2\n2 2\n1\n2\n3\n4.5\n"),
    "named.csv": text(TABLE, modes=["shop", "day", "id"], value="units"),
    "numbered.csv": text(TABLE, modes=[0, 1], value=3),
    "v4.mat": matlab({"x": SPARSE, "y": CUBE[0]}, format="4"),
    "v5.mat": matlab({"x": SPARSE, **NESTED}),
    "v7.mat": matlab({"x": CUBE, **NESTED}, do_compression=True),
    "sptensor.mat": matlab({"x": {"subs": [[1, 2], [2, 1]], "vals": [[3], [4]], "size": [2, 2]}}),
    **{f"ring {n}": ring(f"ring_v{n}.safetensors") for n in (1, 2, 3)},
    "complex ring": ring(torchtr.TensorRing.random((2, 3, 4), 2, seed=0).to(torch.cfloat).save),
    "stream": (
        partial(shutil.copy, FIXTURES / "stream_v1.safetensors"),
        mutations.of_own_file,
        stream,
    ),
    "completion": (
        partial(shutil.copy, FIXTURES / "completion_v1.safetensors"),
        mutations.of_own_file,
        completion,
    ),
    "description": described(),
    **{
        f"{it.parent.name} {it.stem}": encoded(it)
        for it in sorted(FIXTURES.glob("encoded_v*/*.tr"))
    },
    "checkpoint as a ring": ring("checkpoint_v2.safetensors"),
    "checkpoint 1": checkpoint({"rank": 2, "method": "tucker"}, "tucker.safetensors"),
    "checkpoint": checkpoint({"rank": 3, "method": "als"}),
    "finished checkpoint": checkpoint({"max_error": 0.9, "factored": True}, is_finished=True),
    "model": model(lambda same: same, "cpu"),
    "8-bit model": model(torchtr.nn.quantize, "meta"),
}


@pytest.mark.parametrize("name", FORMATS)
def test_damage_gives_a_result_or_a_value_error(name, tmp_path):
    (write, mutate, read), path = FORMATS[name], tmp_path / name
    write(path)
    sound = path.read_bytes()
    read(path)

    @given(st.randoms(use_true_random=True))
    def damage(rng):
        content = sound
        for _ in range(rng.choice([1, 1, 2, 3])):
            content = mutate(rng, content)
        path.write_bytes(content)
        with contextlib.suppress(ValueError):
            read(path)

    damage()
