"""A camera's file to a pack's bytes, and back."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from ...base.errors import TriptychError, about, as_triptych_error, damaged
from ...base.limits import MAX_PIXELS, check_file_bytes
from ...formats.checkpoint import Checkpoint
from ...formats.container import Chunk, Source, open_source, origin_chunks
from ...formats.raws.dng import dng_bytes
from ...formats.raws.image import RawImage
from ..common.blas_threads import one_blas_thread
from ..common.devices import check_device
from ..common.rate_control import DEFAULT_EFFORT, Target
from ..common.weights import CheckpointPath, checkpoint_to_encode
from ..rawmeta.api import decode
from .bitstream.contents import JPEG_FILE, RAW_FILE, Member, Pack, StoredFile, is_jpeg_name

if TYPE_CHECKING:
    from .encoder.exact import Body

# The codings and the encoder are imported when needed: a sidecar's commands should not wait for them.


def read_file(source: Source | StoredFile, max_pixels: int, named: bool = False) -> StoredFile:
    """With its time, and if it is to be `named`, its name. One that is too large is not read."""
    if isinstance(source, StoredFile | bytes):
        return source if isinstance(source, StoredFile) else StoredFile(source)
    with about(source), open_source(source) as stream:
        status = os.fstat(stream.fileno())
        check_file_bytes(status.st_size, max_pixels)
        return StoredFile(stream.read(), status.st_mtime_ns, Path(source).name if named else "")


def _exact(
    raw: bytes,
    beside: bytes,
    named: list[Chunk],
    weights: Checkpoint,
    effort: int,
    path: CheckpointPath,
    max_pixels: int,
) -> bytes:
    from .encoder.exact import ExactPacker, OverLimitError

    def checked(body: "Body") -> bytes:
        unpack_files(data := body.to_bytes(named), checkpoint=path, max_pixels=max_pixels)
        return data

    packer = ExactPacker(raw, beside, weights, effort, max_pixels)
    try:
        data = checked(body := packer.body())
    except (OverLimitError, MemoryError):
        raise
    except Exception as error:  # No fault of ours may keep a file out of an archive.
        return checked(packer.stored(f"coding its samples failed: {as_triptych_error(error)}"))
    if body.codes_samples and len(data) > len(raw) + len(beside):
        return checked(packer.stored("it is too small to repay the coding of its samples"))
    return data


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
) -> bytes:
    """One file that gives back `raw`, and the camera's separate `jpeg`. It has been unpacked once, as a check.

    It is exact, for any file at all, unless one of `quality`, `bpp` and `psnr` is given, as for `encode`. Then it gives
    a DNG, though still the very JPEG. `origin` is stored as it is; batches know their own outputs by it.
    """
    target = Target(quality, bpp, psnr, effort)
    check_device(device)
    with about(raw):
        own, other = read_file(raw, max_pixels), None if jpeg is None else read_file(jpeg, max_pixels, named=True)
        beside = other.data if other else b""
        check_file_bytes(len(own.data) + len(beside), max_pixels)
        named = [Chunk(RAW_FILE, Member.of(StoredFile(own.data, own.modified)).to_bytes()), *origin_chunks(origin)]
        if other and other.name and not is_jpeg_name(other.name):
            raise TriptychError(f"{other.name} is not the plain name of a JPEG", "end it with .jpg or .jpeg")
        named += [Chunk(JPEG_FILE, Member.of(other).to_bytes())] if other else []
        if target == Target(effort=effort):
            weights = checkpoint_to_encode("rawmeta", checkpoint)
            return _exact(own.data, beside, named, weights, effort, checkpoint, max_pixels)

        from .encoder.lossy import lossy_pack

        return lossy_pack(own.data, beside, named, target, checkpoint, device, max_pixels)


def decode_lossy(packed: Pack, checkpoint: CheckpointPath, device: str, max_pixels: int) -> RawImage:
    if packed.sidecar is None or (guide := packed.preview) is None:
        raise damaged("its guide is missing")
    return decode(guide, packed.sidecar, checkpoint=checkpoint, device=device, max_pixels=max_pixels)


@one_blas_thread()
def unpack_files(
    packed: Source | Pack,
    *,
    compress: bool = False,
    checkpoint: CheckpointPath = None,
    device: str = "auto",
    max_pixels: int = MAX_PIXELS,
) -> tuple[StoredFile, StoredFile | None]:
    """The raw and any separate JPEG, each checked against its SHA-256. A lossy pack gives a DNG for the raw.

    `compress` is for that DNG, as in `dng_bytes`.
    """
    from .bitstream.pictures import rebuild

    check_device(device)
    with about(packed):
        opened = packed if isinstance(packed, Pack) else Pack.read(packed, max_pixels)
        if opened.sidecar is None:
            return opened.raw.checked(rebuild(opened, checkpoint, max_pixels)), opened.stored_jpeg()
        dng = dng_bytes(decode_lossy(opened, checkpoint, device, max_pixels), compress=compress)
        return StoredFile(dng, opened.raw.modified), opened.stored_jpeg()


def unpack(
    packed: Source,
    *,
    compress: bool = False,
    checkpoint: CheckpointPath = None,
    device: str = "auto",
    max_pixels: int = MAX_PIXELS,
) -> bytes:
    """The camera's file, or a lossy pack's DNG. `unpack_files` also gives its time, and a separate JPEG."""
    return unpack_files(packed, compress=compress, checkpoint=checkpoint, device=device, max_pixels=max_pixels)[0].data


def preview(packed: Source, *, max_pixels: int = MAX_PIXELS) -> bytes:
    """The JPEG that a pack holds, as it is stored. No sample is decoded."""
    with about(packed):
        if (found := Pack.read(packed, max_pixels).preview) is None:
            raise TriptychError("it holds no JPEG", "unpack it, and render the raw")
        return found
