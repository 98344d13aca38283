"""Packing a camera's file into a pack's bytes, and unpacking it again."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from ...base.errors import TriptychError, damaged, errors_naming, warn
from ...base.limits import MAX_PIXELS, check_file_bytes
from ...formats.container import Source, open_source
from ...formats.raws.dng import dng_bytes
from ...formats.raws.image import RawImage
from ...formats.raws.shot import read_shot
from ..common.blas_threads import one_blas_thread
from ..common.devices import check_device
from ..common.rate_control import DEFAULT_EFFORT, Target
from ..common.weights import CheckpointPath
from .bitstream.files import JPEG, RAW, FileEntry, StoredFile
from .bitstream.opened import Pack
from .bitstream.opening import open_pack
from .bitstream.parts import Part
from .bitstream.source import PackInput
from .encoder.assemble import STORED_HEADER, Description, check_jpeg_name, check_parity
from .upkeep import INTACT, LOST, REPAIRABLE, Health, check_pack, read_pack_bytes, repack, repair, update_pack

if TYPE_CHECKING:
    from .salvaging import Salvaged

__all__ = [
    "INTACT",
    "JPEG",
    "LOST",
    "RAW",
    "REPAIRABLE",
    "FileEntry",
    "Health",
    "Pack",
    "Part",
    "StoredFile",
    "check_pack",
    "decode_lossy",
    "open_pack",
    "pack",
    "preview",
    "read_file",
    "read_pack_bytes",
    "repack",
    "repair",
    "salvage",
    "unpack",
    "unpack_files",
    "update_pack",
]

# The cameras' codings and the encoder are imported when needed, so that a sidecar's commands do not wait for them.


def read_file(source: Source | StoredFile, max_pixels: int, named: bool = False) -> StoredFile:
    """Read the file at the path `source` with its modification time, and with its name if `named` is set.

    Bytes or a `StoredFile` are passed through. A file larger than `max_pixels` allows is refused before it is read. A
    `StoredFile` is a file's bytes with its time, name and other properties.
    """
    if isinstance(source, StoredFile):
        return source
    if isinstance(source, bytes):
        return StoredFile(source)
    with errors_naming(source), open_source(source) as stream:
        status = os.fstat(stream.fileno())
        check_file_bytes(status.st_size, max_pixels)
        return StoredFile(stream.read(), status.st_mtime_ns, Path(source).name if named else "")


@one_blas_thread()
def pack(
    raw: Source | StoredFile,
    *,
    jpeg: Source | StoredFile | None = None,
    quality: float | None = None,
    bpp: float | None = None,
    psnr: float | None = None,
    effort: int = DEFAULT_EFFORT,
    checkpoint: CheckpointPath = None,
    device: str = "auto",
    max_pixels: int = MAX_PIXELS,
    origin: bytes = b"",
    parity: float | None = None,
) -> bytes:
    """Return a pack of the camera's file `raw` and of its separate `jpeg`, each a path, bytes or a `StoredFile`.

    The pack is exact, for any file at all, and has been unpacked once as a check. With one of `quality`, `bpp` and
    `psnr`, as for `encode`, it is lossy: it gives a DNG for the raw, though still the very JPEG. `effort` is from 1 to
    9, `checkpoint` the path of other weights than the shipped ones, `device` where a lossy pack's networks run, and
    `max_pixels` the largest picture that is accepted. `origin` is stored as it is; batches know their own outputs by
    it. `parity` is the share, in percent, that goes to repairing damage. By default it is 1, or none if the pack would
    then be larger than its source. Where a lossy pack would be no smaller than the exact one, the result is exact.
    """
    from .encoder.exact import ExactPacker

    target = Target(quality, bpp, psnr, effort)
    check_device(device)
    check_parity(parity)
    with errors_naming(raw):
        raw_file = read_file(raw, max_pixels)
        jpeg_file = None if jpeg is None else read_file(jpeg, max_pixels, named=True)
        jpeg_data = jpeg_file.data if jpeg_file else b""
        check_file_bytes(len(raw_file.data) + len(jpeg_data), max_pixels)
        check_jpeg_name(jpeg_file.name if jpeg_file else "")
        jpeg_entry = FileEntry.for_file(jpeg_file) if jpeg_file else None
        description = Description(FileEntry.for_file(raw_file), jpeg_entry, read_shot(raw_file.data), origin, effort)
        description.draft(STORED_HEADER, [], None).table_bytes()  # What a table cannot hold is refused before coding.
        exact_packer = ExactPacker(description, raw_file.data, jpeg_data, checkpoint, parity, max_pixels)
        if target == Target(effort=effort):
            return exact_packer.pack()

        from .encoder.lossy import may_be_beaten_by_exact, no_larger_than, pack_lossy

        packed = pack_lossy(description, raw_file.data, jpeg_data, target, parity, checkpoint, device, max_pixels)
        if may_be_beaten_by_exact(open_pack(packed, max_pixels=max_pixels), raw_file.data, max_pixels):
            return no_larger_than(exact_packer.pack(), packed, parity is None, bpp is not None, max_pixels)
        return packed


def _warn_if_repaired(pack: Pack) -> None:
    """Warn if anything that has been read of `pack` was damaged.

    `pack` is an opened pack, which notes whether its parity or second table has made up for any bytes.
    """
    if pack.was_repaired:
        warn("the pack is damaged, and its parity has made up for that; mend it with `rawmeta repair`")


def decode_lossy(packed: Pack, checkpoint: CheckpointPath, device: str, max_pixels: int) -> RawImage:
    """Decode the raw of the lossy pack `packed` from its sidecar and its preview. The options are those of `decode`.

    `checkpoint` is the path of the weights that the pack was made with, or None for shipped ones. `device` is where a
    lossy pack's networks run, such as `auto` or `cpu`. A picture of more than `max_pixels` pixels is refused.
    """
    from ..rawmeta.api import decode

    sidecar = packed.sidecar
    guide = None if sidecar is None else packed.preview
    if sidecar is None or guide is None:
        raise damaged("its guide is missing")
    return decode(guide, sidecar, checkpoint=checkpoint, device=device, max_pixels=max_pixels)


@one_blas_thread()
def unpack_files(
    packed: Source | Pack,
    *,
    compress: bool = False,
    checkpoint: CheckpointPath = None,
    device: str = "auto",
    max_pixels: int = MAX_PIXELS,
) -> tuple[StoredFile, StoredFile | None]:
    """Return the raw and any separate JPEG from the pack `packed`, a path or bytes, each checked against its SHA-256.

    A lossy pack gives a DNG for the raw, which `compress` makes a losslessly compressed one. `checkpoint` is the path
    of the weights that the pack was made with, or None for shipped ones. `device` is where a lossy pack's networks run,
    such as `auto` or `cpu`. A picture of more than `max_pixels` pixels is refused. Damage that the parity mends gives a
    warning.
    """
    check_device(device)
    with errors_naming(packed):
        opened = packed if isinstance(packed, Pack) else open_pack(read_pack_bytes(packed), max_pixels=max_pixels)
        if opened.is_lossy:
            dng = dng_bytes(decode_lossy(opened, checkpoint, device, max_pixels), compress=compress)
            files = opened.raw.with_data(dng), opened.stored_jpeg()
        else:
            files = opened.files(checkpoint)
        _warn_if_repaired(opened)
        return files


def unpack(
    packed: Source,
    *,
    compress: bool = False,
    checkpoint: CheckpointPath = None,
    device: str = "auto",
    max_pixels: int = MAX_PIXELS,
) -> bytes:
    """Return the bytes of the camera's file in the pack `packed`, a path or bytes; or a DNG if the pack is lossy.

    `compress` makes such a DNG a losslessly compressed one. `checkpoint` is the path of the weights that the pack was
    made with, or None for shipped ones. `device` is where a lossy pack's networks run, such as `auto` or `cpu`. A
    picture of more than `max_pixels` pixels is refused. `unpack_files` also gives the file's time and any separate
    JPEG.
    """
    raw, _ = unpack_files(packed, compress=compress, checkpoint=checkpoint, device=device, max_pixels=max_pixels)
    return raw.data


def preview(packed: Source, *, max_pixels: int = MAX_PIXELS) -> bytes:
    """Return the preview JPEG in the pack `packed`, a path or bytes, without decoding any sample.

    Raise `TriptychError` if it has none, or claims a picture of more than `max_pixels` pixels.
    """
    with errors_naming(packed):
        opened = open_pack(packed, max_pixels=max_pixels)
        jpeg = opened.preview
        if jpeg is None:
            raise TriptychError("it holds no JPEG", "unpack it, and render the raw")
        _warn_if_repaired(opened)
        return jpeg


@one_blas_thread()
def salvage(
    packed: PackInput, *, checkpoint: CheckpointPath = None, device: str = "auto", max_pixels: int = MAX_PIXELS
) -> "Salvaged":
    """Return whatever is left of the files in the damaged pack `packed`, a path or bytes, and a list of what is lost.

    Parity is used first. A lost tile of samples is then filled in from the guide, and other lost bytes with zeros.
    Raise `TriptychError` if not even a table is left. `checkpoint` is the path of the weights that the pack was made
    with, or None for shipped ones. `device` is where a lossy pack's networks run, such as `auto` or `cpu`. A picture of
    more than `max_pixels` pixels is refused.
    """
    from .salvaging import salvage_pack

    check_device(device)
    with errors_naming(packed):
        return salvage_pack(read_pack_bytes(packed), checkpoint, device, max_pixels)
