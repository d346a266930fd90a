"""Blocks of cells that are stored bit for bit, where no step of a residual is fine enough.

A float's bits are a sign and a magnitude, which as an integer rises with the value, and so can be
predicted from its neighbours. Each block's integers lose their least value and any common factor,
such as the thousand in timestamps of whole seconds.
"""

from __future__ import annotations

import numpy as np

from torchtr.coding import arrays, flags
from torchtr.coding.context import Modelling
from torchtr.coding.entropy import EntropyReader, EntropyWriter

_UPPER_BITS = 36  # of a wide integer, which are coded apart from the rest


def write_cells(
    writer: EntropyWriter, cells: np.ndarray, is_coded: np.ndarray | None, modelling: Modelling
) -> None:
    for part in (cells.real, cells.imag) if cells.dtype.kind == "c" else (cells,):
        own = is_coded
        if part.dtype.kind == "f":
            flags.write_flags(writer, np.signbit(part) & (True if own is None else own), own)
            # The bits of zero are far from those of any other value.
            is_zero = (part == 0) & (True if own is None else own)
            flags.write_flags(writer, is_zero, own)
            own = without(own, is_zero)
            part = np.abs(part).view(f"u{part.itemsize}")
        _write_integers(writer, part, own, modelling)


def read_cells(
    reader: EntropyReader, shape: tuple[int, ...], is_coded: np.ndarray | None, dtype: np.dtype
) -> np.ndarray:
    """Cells that are not coded are 0."""
    if dtype.kind not in "fc":
        return _read_integers(reader, shape, is_coded).astype(dtype)
    cells = np.empty(shape, dtype)
    for part in (cells.real, cells.imag) if dtype.kind == "c" else (cells,):
        is_negative, is_zero = (flags.read_flags(reader, shape, is_coded) for _ in range(2))
        bits = _read_integers(reader, shape, without(is_coded, is_zero))
        part[...] = bits.astype(f"u{part.itemsize}").view(part.dtype)
        np.negative(part, out=part, where=is_negative)
    return cells


def without(is_coded: np.ndarray | None, is_known: np.ndarray) -> np.ndarray | None:
    """The cells that are still to be coded, unless all are."""
    if not is_known.any():
        return is_coded
    return ~is_known if is_coded is None else is_coded & ~is_known


def _write_integers(
    writer: EntropyWriter, values: np.ndarray, is_coded: np.ndarray | None, modelling: Modelling
) -> None:
    """The arithmetic is modulo 2⁶⁴, which serves signed and unsigned integers alike."""
    coded = values if is_coded is None else values[is_coded]
    least = int(coded.min()) % 2**64 if coded.size else 0
    steps = values.astype(np.uint64) - np.uint64(least)
    if is_coded is not None:
        steps *= is_coded
    factor = int(np.gcd.reduce(steps.ravel()[:64]))
    if factor != 1:  # a few cells usually settle it
        factor = int(np.gcd.reduce(steps.ravel())) or 1
        steps //= np.uint64(factor)
    shift = max(0, int(steps.max()).bit_length() - _UPPER_BITS)
    for number in (least, factor):
        writer.bits(number.bit_length(), 7)
        for place in range(0, number.bit_length(), 16):
            writer.bits(number >> place & 0xFFFF, 16)
    writer.bits(shift, 5)
    _write_plane(writer, (steps >> np.uint64(shift)).view(np.int64), is_coded, modelling)
    if shift:
        _write_plane(writer, (steps & np.uint64(2**shift - 1)).view(np.int64), is_coded, modelling)


def _read_integers(
    reader: EntropyReader, shape: tuple[int, ...], is_coded: np.ndarray | None
) -> np.ndarray:
    least, factor = (
        np.uint64(sum(reader.bits(16) << place for place in range(0, reader.bits(7), 16)) % 2**64)
        for _ in range(2)
    )
    shift = reader.bits(5)
    steps = _read_plane(reader, shape, is_coded).astype(np.uint64) << np.uint64(shift)
    if shift:
        steps += _read_plane(reader, shape, is_coded).astype(np.uint64)
    values = steps * factor + least
    return values if is_coded is None else values * is_coded


def _write_plane(
    writer: EntropyWriter, values: np.ndarray, is_coded: np.ndarray | None, modelling: Modelling
) -> None:
    values = values if is_coded is None else values * is_coded
    writer.bits(int(values.any()), 1)
    if values.any():
        arrays.write_values(writer, values, is_coded, modelling)


def _read_plane(
    reader: EntropyReader, shape: tuple[int, ...], is_coded: np.ndarray | None
) -> np.ndarray:
    if not reader.bits(1):
        return np.zeros(shape, np.int64)
    values = arrays.read_values(reader, shape, is_coded)
    return values if is_coded is None else values * is_coded
