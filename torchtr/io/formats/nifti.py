"""NIfTI images, in voxel order and with the header's slope and intercept applied.

The modes ``i``, ``j`` and ``k`` are labelled by the voxel numbers that the affine takes, so the
affine of a cropped or thinned image can be worked out.
"""

from __future__ import annotations

import functools
import gzip
from pathlib import Path
from typing import Any

import numpy as np

from torchtr._extras import import_optional
from torchtr.io import opening, storage
from torchtr.io.catalog import UNNAMED, Catalog, Entry
from torchtr.io.errors import ReadError
from torchtr.io.output import OutputTensor
from torchtr.labels.description import VOXEL_MODES, Coordinate, Description, Quantity
from torchtr.sources.packing import Encoding, packing_of

# Each version's header class, and the place and the text of its signature.
_VERSIONS = (("Nifti1Header", 344, b"n+1\0"), ("Nifti2Header", 4, b"n+2\0"))
_MODES = (*VOXEL_MODES, "time", "u", "v", "w")
_FIELDS = (
    *("descrip", "aux_file", "intent_code", "intent_name", "intent_p1", "intent_p2", "intent_p3"),
    *("dim_info", "slice_code", "slice_start", "slice_end", "slice_duration", "cal_min", "cal_max"),
)
_SPACE_UNITS = {"m": "meter", "mm": "mm", "µm": "micron", "um": "micron"}
_TIME_UNITS = {"s": "sec", "ms": "msec", "us": "usec", "Hz": "hz", "ppm": "ppm", "rad/s": "rads"}
_SPACE_BITS, _TIME_BITS = 0o07, 0o70  # of the field xyzt_units
_EXTENSION = "nifti_extension"
_LONGEST_IN_VERSION_1 = 2**15 - 1
_ALIGNED = 2  # the code of an affine whose space is not known


def list_arrays(path: Path) -> Catalog:
    with opening.open_decompressed(path) as file:
        voxels = _voxels(file)
    if not storage.is_numeric(voxels.dtype):
        raise ReadError(f"{path} holds colours, not numbers; save each channel as a volume")
    shape = tuple(map(int, voxels.shape))
    return {UNNAMED: Entry(shape, lambda: _load(path, True), lambda: _load(path, False))}


def _header(file: Any) -> Any:
    nibabel = import_optional("nibabel", "reading NIfTI files")
    for header_class, offset, signature in _VERSIONS:
        file.seek(0)
        if file.read(offset + len(signature))[offset:] == signature:
            file.seek(0)
            return getattr(nibabel, header_class).from_fileobj(file)
    raise ValueError("it has no NIfTI header")


def _voxels(file: Any, scaled: bool = True) -> Any:
    """nibabel's proxy for the image in an open file, which can scale what it reads."""
    nibabel, header = import_optional("nibabel", "reading NIfTI files"), _header(file)
    if not scaled:
        header.set_slope_inter(1, 0)
    return nibabel.arrayproxy.ArrayProxy(file, header, mmap=False)


def _load(path: Path, scaled: bool) -> Any:
    with opening.open_decompressed(path) as file:
        voxels = _voxels(file, scaled)
        if storage.is_large(voxels) and not opening.is_compressed(path):
            return storage.DiskArray(
                tuple(map(int, voxels.shape)), lambda block: _read_block(path, block, scaled)
            )
        storage.require_memory(path, voxels.shape, voxels.dtype, "unpack it, to have it streamed")
        array = _values(voxels, ...)
        file.read()  # a compressed file's checksum is tested only at its end
    return storage.in_native_order(array)


def _read_block(path: Path, block: tuple[slice, ...], scaled: bool) -> np.ndarray:
    with path.open("rb") as file:
        return _values(_voxels(file, scaled), block)


def _values(voxels: Any, block: Any) -> np.ndarray:
    """NIfTI adds the intercept to both parts of a complex number, and nibabel to only one."""
    values = np.asarray(voxels[block])
    return (
        values + 1j * float(voxels.inter) if values.dtype.kind == "c" and voxels.inter else values
    )


def describe(path: Path, key: str, catalog: Catalog) -> Description:
    with opening.open_decompressed(path) as file:
        header = _header(file)
    shape, steps = catalog[key].shape, np.array(header["pixdim"][1:])
    names = import_optional("nibabel", "reading NIfTI files").nifti1.unit_codes.label
    space, time = (names.get(int(header["xyzt_units"]) & b) for b in (_SPACE_BITS, _TIME_BITS))
    attrs = {"affine": header.get_best_affine(), "voxel_sizes": steps[:3]}
    attrs |= {name: int(header[name]) for name in ("sform_code", "qform_code")}
    if attrs["qform_code"] and not np.array_equal(header.get_qform(), attrs["affine"]):
        attrs["qform"] = header.get_qform()
    attrs |= {"space_units": space} if space in _SPACE_UNITS.values() else {}
    # Labels cannot show the step of a mode that has one slice, or none.
    has_times = len(shape) > 3 and steps[3] > 0
    attrs |= {"time_units": time} if not has_times and time in _TIME_UNITS.values() else {}
    attrs |= {"toffset": header["toffset"].item()} if not has_times and header["toffset"] else {}
    attrs |= {"later_steps": steps[3:]} if (steps[3:] != 1).any() else {}
    attrs |= {name: value for name in _FIELDS if (value := header[name].item())}
    attrs = {k: v.decode(errors="replace") if isinstance(v, bytes) else v for k, v in attrs.items()}
    file_attrs: dict[str, Any] = {"nifti_version": 2} if header["magic"] == b"n+2" else {}
    for number, each in enumerate(header.extensions):
        content = getattr(each, "content", None) or each.get_content()
        if isinstance(content, bytes):
            file_attrs[f"{_EXTENSION}_{number}_{each.get_code()}"] = np.frombuffer(content, "u1")

    dims, coords = _MODES[: len(shape)], {}
    for name, size, step in zip(dims, shape, steps.astype("f8"), strict=False):
        if name in VOXEL_MODES:
            coords[name] = Coordinate((name,), np.arange(size))
        elif step > 0:
            start = float(header["toffset"]) if name == "time" else 0
            unit = {v: k for k, v in _TIME_UNITS.items()}.get(time)
            units = {"units": unit} if unit and name == "time" else {}
            coords[name] = Coordinate((name,), start + step * np.arange(size), units)
    stored, (slope, intercept) = header.get_data_dtype(), header.get_slope_inter()
    encoding = Encoding(scale=slope or 1.0, offset=intercept or 0.0)
    quantity = Quantity(None, attrs, packing_of(encoding, stored))
    return Description(shape, None, dims, coords, quantity, file_attrs=file_attrs)


def write(path: Path, output: OutputTensor) -> None:
    nibabel = import_optional("nibabel", "writing NIfTI files")
    names, packing = output.description.names, output.packing()
    modes = list(names)
    if is_voxels := "affine" in output.attrs and len(set(names) & set(VOXEL_MODES)) > 0:
        modes = [*VOXEL_MODES, *(name for name in names if name not in VOXEL_MODES)]
    shape = [output.shape[names.index(name)] if name in names else 1 for name in modes]
    while modes[len(shape) - 1] not in names:
        shape.pop()
    is_long = output.take("nifti_version") == 2 or max(shape) > _LONGEST_IN_VERSION_1
    header = (nibabel.Nifti2Header if is_long else nibabel.Nifti1Header)(endianness="<")
    header.set_data_shape(shape)
    header.set_data_dtype(packing.dtype)
    header.set_slope_inter(packing.scale, packing.offset)
    space = _set_affines(header, output, modes[:3], is_voxels)
    header.set_xyzt_units(space, _set_later_steps(header, output, modes))
    for name in set(_FIELDS) & output.attrs.keys():
        value = output.take(name)
        header[name] = value.encode() if isinstance(value, str) else value
        if isinstance(value, str) and header[name].dtype.kind == "S":  # it may have been cut short
            output.report.wrote_as(value, header[name].item().decode(errors="replace"))
    for name in filter(lambda name: str(name).startswith(_EXTENSION), output.attrs):
        content = np.asarray(output.take(name), "u1").tobytes()
        header.extensions.append(nibabel.nifti1.Nifti1Extension(int(name.split("_")[-1]), content))
    output.report.wrote("mode names", *(a for a, b in zip(modes, _MODES, strict=False) if a == b))

    # Higher levels take several times as long, and gain little on floats.
    opener: Any = (
        functools.partial(gzip.open, compresslevel=1) if path.suffix.lower() == ".gz" else open
    )
    with opener(path, "wb") as file:
        header.write_to(file)
        file.write(bytes(header.get_data_offset() - file.tell()))
        output.stream(file, packing, [names.index(name) for name in modes[::-1] if name in names])


def _set_affines(
    header: Any, output: OutputTensor, modes: list[Any], is_voxels: bool
) -> str | None:
    """Set the affines and voxel sizes, and give the unit of space."""
    to_labels, coords = np.eye(4), output.description.coords
    for axis, name in enumerate(modes):
        if spacing := output.spacing(name):
            to_labels[axis, 3], to_labels[axis, axis] = spacing
            output.report.wrote("coordinates", name)
        elif is_voxels and name in coords and not coords[name].dims:  # one slice was selected
            to_labels[axis, 3] = coords[name].values
            output.report.wrote("coordinates", name)
        elif is_voxels and name in coords:  # no affine fits voxels that are unevenly spaced
            return None
    if not is_voxels:
        header.set_sform(to_labels, _ALIGNED)
        header["pixdim"][1:4] = abs(to_labels.diagonal()[:3])
        units = {str(coords[name].attrs.get("units")) for name in modes if name in coords}
        if len(units) == 1 and (shared := _SPACE_UNITS.get(units.pop())):
            return shared
        for name in filter(output.spacing, modes):
            output.report.wrote_labels(name, coords[name])
        return None
    affine = np.reshape(output.take("affine"), (4, 4))
    sizes = output.take("voxel_sizes", np.linalg.norm(affine[:3, :3], axis=0))
    qform_code, sform_code = (
        int(output.take("qform_code", 0)),
        int(output.take("sform_code", _ALIGNED)),
    )
    is_moved = not np.array_equal(to_labels, np.eye(4))
    if qform_code:
        header.set_qform(np.reshape(output.take("qform", affine), (4, 4)) @ to_labels, qform_code)
    if sform_code or (is_moved and not qform_code):
        header.set_sform(affine @ to_labels, sform_code or _ALIGNED)
    header["pixdim"][1:4] = sizes * abs(to_labels.diagonal()[:3])
    unit: str | None = output.take("space_units")
    return unit


def _set_later_steps(header: Any, output: OutputTensor, modes: list[Any]) -> str | None:
    """Set the steps of the modes after the third, and give the unit of time."""
    known = dict(zip(_MODES[3:], output.take("later_steps", [1] * 4), strict=True))
    header["pixdim"][4:], header["toffset"] = list(known.values()), output.take("toffset", 0)
    unit: str | None = output.take("time_units")
    for axis, name in enumerate(modes[3:], 4):
        start, step = output.spacing(name) or (0, 0)
        if step <= 0:
            header["pixdim"][axis] = 1 if output.along(name) else known.get(name, 1)
            continue
        labels = output.description.coords[name]
        header["pixdim"][axis] = step if len(labels.values) > 1 else known.get(name, 1)
        if axis == 4:
            header["toffset"], unit = start, _TIME_UNITS.get(str(labels.attrs.get("units")))
        if axis == 4 and unit:
            output.report.wrote("coordinates", name)
        elif axis == 4 or start == 0:
            output.report.wrote_labels(name, labels)
    return unit
