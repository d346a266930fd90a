"""TIFF images and stacks, among them those of ImageJ, OME and GDAL, with axes as in tifffile."""

from __future__ import annotations

import functools
import logging
import math
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torchtr._extras import import_optional
from torchtr.io import storage
from torchtr.io.catalog import UNNAMED, Catalog
from torchtr.io.formats import tiff_encoding
from torchtr.io.problems import warn

SIGNATURE = rb"II[*+]\0|MM\0[*+]"

# What tifffile logs when it goes on without some of the pages.
_LOST_PAGES = re.compile(
    r"corrupt|invalid (page |value )?offset|missing|zeroed|failed to re", re.IGNORECASE
)
_LOGGERS = ("tifffile", "tifffile.tifffile")  # the second is that of its releases before 2023.8
_log_lock = threading.Lock()


def list_arrays(path: Path) -> Catalog:
    with _captured_log() as messages, _open(path) as file:
        images = {n: series for n, series in enumerate(file.series) if _is_image(series)}
        _heed(path, messages)
        # A stack that was written a frame at a time has a series for each frame.
        kinds = {(series.shape, series.dtype, len(series)) for series in images.values()}
        shape, _, pages = next(iter(kinds))
        if len(images) > 1 and len(kinds) == 1 and pages == 1 and not file.is_ome:
            parts = {UNNAMED: ((len(images), *shape), list(images))}
        else:
            parts = {
                str(n) if len(images) > 1 else UNNAMED: (series.shape, [n])
                for n, series in images.items()
            }
    return {
        key: storage.encoded_entry(shape, functools.partial(_stored, path, shape, numbers))
        for key, (shape, numbers) in parts.items()
    }


def _open(path: Path) -> Any:
    return import_optional("tifffile", "reading TIFF files").TiffFile(path)


def _is_image(series: Any) -> bool:
    return not (series.keyframe.is_mask or series.keyframe.is_reduced)


@contextmanager
def _captured_log() -> Iterator[list[str]]:
    """What tifffile logs in this thread. A filter would hear nothing from a quiet logger."""
    messages: list[str] = []
    thread = threading.get_ident()

    def keep(log: Callable[..., None], message: str, *args: Any, **options: Any) -> None:
        if threading.get_ident() == thread:
            messages.append(message % args if args else message)
        else:
            log(message, *args, **options)

    with _log_lock, ExitStack() as stack:
        for logger in map(logging.getLogger, _LOGGERS):
            for level in ("warning", "error"):
                setattr(logger, level, functools.partial(keep, getattr(logger, level)))
                stack.callback(delattr, logger, level)
        yield messages


def _heed(path: Path, messages: Sequence[str]) -> None:
    """tifffile only logs that a stack is cut short, and returns what is left of it."""
    for message in messages:
        if _LOST_PAGES.search(message):
            raise ValueError(message)
        if "GDAL_NODATA" not in message:  # which is parsed here, and more leniently
            warn(f"{path}: {message}")


def _stored(path: Path, shape: tuple[int, ...], numbers: Sequence[int]) -> storage.Stored:
    with _captured_log(), _open(path) as file:  # the log was heeded as the file was listed
        chosen = [file.series[number] for number in numbers]
        first = chosen[0]
        _require_codecs(first.keyframe)
        encoding = tiff_encoding.deferred(path, file, chosen, shape)
        if len(chosen) == 1 and first.dataoffset is not None and first.parent is file:
            dtype = first.dtype.newbyteorder(file.byteorder)
            return storage.Stored(np.memmap(path, dtype, "r", first.dataoffset, shape), encoding)
        pages = [page for series in chosen for page in series]
        _check_ends(pages)
        leading = _page_axes(shape, len(pages), first.keyframe.size)
        is_large = math.prod(shape) * first.dtype.itemsize > storage.LARGE_BYTES
        if is_large and leading:
            return storage.Stored(_by_pages(pages, shape, leading, first.dtype), encoding)
        storage.require_memory(
            path, shape, first.dtype, "save it uncompressed, to have it streamed"
        )
        arrays = [series.asarray() for series in chosen]
        return storage.Stored(np.stack(arrays) if len(arrays) > 1 else arrays[0], encoding)


def _check_ends(pages: Sequence[Any]) -> None:
    """Some decompressors return what they can of a strip that is cut short."""
    for page in filter(None, pages):
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if page.compression > 1 and max(ends, default=0) > page.parent.filehandle.size:
            raise ValueError("a page ends after the file does")


def _require_codecs(page: Any) -> None:
    known = import_optional("tifffile", "reading TIFF files").TIFF
    if page.compression not in known.DECOMPRESSORS or page.predictor not in known.UNPREDICTORS:
        name = getattr(page.compression, "name", page.compression)
        import_optional("imagecodecs", f"reading a TIFF file with {name} compression")


def _page_axes(shape: tuple[int, ...], pages: int, page_size: int) -> int:
    """How many leading axes number the pages; 0 if none do."""
    splits = ((math.prod(shape[:n]), math.prod(shape[n:])) for n in range(len(shape)))
    return next((n for n, split in enumerate(splits) if split == (pages, page_size)), 0)


def _by_pages(pages: Sequence[Any], shape: tuple[int, ...], leading: int, dtype: np.dtype) -> Any:
    numbers = np.arange(len(pages)).reshape(shape[:leading])

    def read(box: tuple[slice, ...]) -> np.ndarray:
        block = np.empty([len(range(n)[part]) for n, part in zip(shape, box, strict=True)], dtype)
        for place, number in np.ndenumerate(numbers[box[:leading]]):
            page = pages[int(number)]
            handle = page.parent.filehandle
            handle.open()
            try:
                block[place] = page.asarray().reshape(shape[leading:])[box[leading:]]
            finally:
                handle.close()
        return block

    return storage.DiskArray(shape, read, (1,) * leading + shape[leading:], "C")
