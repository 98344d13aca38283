"""Packing a camera's file into a pack's bytes, and unpacking it again."""

import os
from pathlib import Path

from ...base.errors import TriptychError, as_triptych_error, damaged, errors_naming
from ...base.limits import MAX_PIXELS, check_file_bytes
from ...formats.container import Chunk, Source, open_source, origin_chunks
from ...formats.raws.dng import dng_bytes
from ...formats.raws.image import RawImage
from ..common.blas_threads import one_blas_thread
from ..common.devices import check_device
from ..common.rate_control import DEFAULT_EFFORT, Target
from ..common.weights import CheckpointPath, checkpoint_to_encode
from ..rawmeta.api import decode
from .bitstream.files import StoredFile, is_jpeg_name
from .bitstream.v1_container import JPEG_FILE, RAW_FILE, Pack, file_chunk

# The cameras' codings and the encoder are imported when needed, so that a sidecar's commands do not wait for them.


def read_file(source: Source | StoredFile, max_pixels: int, named: bool = False) -> StoredFile:
    """Read the file at the path `source` with its modification time, and with its name if `named` is set.

    Bytes or a `StoredFile` are passed through. A file larger than `max_pixels` allows is refused before it is read.
    """
    if isinstance(source, StoredFile):
        return source
    if isinstance(source, bytes):
        return StoredFile(source)
    with errors_naming(source), open_source(source) as stream:
        status = os.fstat(stream.fileno())
        check_file_bytes(status.st_size, max_pixels)
        return StoredFile(stream.read(), status.st_mtime_ns, Path(source).name if named else "")


def _identifying_chunks(raw: StoredFile, jpeg: StoredFile | None, origin: bytes) -> list[Chunk]:
    """Return a pack's first chunks: the entry of `raw` without its name, any `origin`, and any `jpeg`'s entry."""
    chunks = [file_chunk(RAW_FILE, StoredFile(raw.data, raw.modified)), *origin_chunks(origin)]
    if jpeg is None:
        return chunks
    if jpeg.name and not is_jpeg_name(jpeg.name):
        raise TriptychError(f"{jpeg.name} is not the plain name of a JPEG", "end it with .jpg or .jpeg")
    return [*chunks, file_chunk(JPEG_FILE, jpeg)]


def _pack_exactly(
    raw: bytes, jpeg: bytes, first_chunks: list[Chunk], effort: int, checkpoint: CheckpointPath, max_pixels: int
) -> bytes:
    """Return an exact pack of the files `raw` and `jpeg` (empty if there is none), after unpacking it once as a check.

    `first_chunks` identify the files, and the other arguments are those of `pack`. If coding the samples fails or does
    not pay, the files are stored with general compression alone.
    """
    from .encoder.v1_exact import ExactPacker, OverLimitError, PackBody

    def serialise_and_check(body: PackBody) -> bytes:
        """Return the pack made of `first_chunks` and `body`, or raise an error if it does not unpack to its files."""
        data = body.to_bytes(first_chunks)
        unpack_files(data, checkpoint=checkpoint, max_pixels=max_pixels)
        return data

    packer = ExactPacker(raw, jpeg, checkpoint_to_encode("rawmeta", checkpoint), effort, max_pixels)
    try:
        body = packer.code_or_store()
        data = serialise_and_check(body)
    except (OverLimitError, MemoryError):
        raise
    except Exception as error:  # No fault of ours may keep a file out of an archive.
        return serialise_and_check(packer.store(f"coding its samples failed: {as_triptych_error(error)}"))
    if body.codes_samples and len(data) > len(raw) + len(jpeg):
        return serialise_and_check(packer.store("it is too small to repay the coding of its samples"))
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
    """Return a pack of the camera's file `raw` and of its separate `jpeg`, each a path, bytes or a `StoredFile`.

    The pack is exact, for any file at all, and has been unpacked once as a check. With one of `quality`, `bpp` and
    `psnr`, as for `encode`, it is lossy: it gives a DNG for the raw, though still the very JPEG. `effort` is from 1 to
    9, `checkpoint` the path of other weights than the shipped ones, `device` where a lossy pack's networks run, and
    `max_pixels` the largest picture that is accepted. `origin` is stored as it is; batches know their own outputs by
    it.
    """
    target = Target(quality, bpp, psnr, effort)
    check_device(device)
    with errors_naming(raw):
        raw_file = read_file(raw, max_pixels)
        jpeg_file = None if jpeg is None else read_file(jpeg, max_pixels, named=True)
        jpeg_data = jpeg_file.data if jpeg_file else b""
        check_file_bytes(len(raw_file.data) + len(jpeg_data), max_pixels)
        first_chunks = _identifying_chunks(raw_file, jpeg_file, origin)
        if target == Target(effort=effort):
            return _pack_exactly(raw_file.data, jpeg_data, first_chunks, effort, checkpoint, max_pixels)

        from .encoder.v1_lossy import pack_lossy

        return pack_lossy(raw_file.data, jpeg_data, first_chunks, target, checkpoint, device, max_pixels)


def decode_lossy(packed: Pack, checkpoint: CheckpointPath, device: str, max_pixels: int) -> RawImage:
    """Decode the raw of the lossy pack `packed` from its sidecar and its preview. The options are those of `decode`."""
    guide = None if packed.sidecar is None else packed.preview
    if packed.sidecar is None or guide is None:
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
    """Return the raw and any separate JPEG from the pack `packed`, a path or bytes, each checked against its SHA-256.

    A lossy pack gives a DNG for the raw, which `compress` makes a losslessly compressed one. `checkpoint`, `device` and
    `max_pixels` are as for `pack`.
    """
    from .bitstream.v1_unpack import rebuild_raw

    check_device(device)
    with errors_naming(packed):
        opened = packed if isinstance(packed, Pack) else Pack.read(packed, max_pixels)
        if opened.sidecar is None:
            return opened.raw.verify(rebuild_raw(opened, checkpoint, max_pixels)), opened.stored_jpeg()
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
    """Return the bytes of the camera's file in the pack `packed`, a path or bytes; or a DNG if the pack is lossy.

    The options are those of `unpack_files`, which also gives the file's time and any separate JPEG.
    """
    raw, _ = unpack_files(packed, compress=compress, checkpoint=checkpoint, device=device, max_pixels=max_pixels)
    return raw.data


def preview(packed: Source, *, max_pixels: int = MAX_PIXELS) -> bytes:
    """Return the preview JPEG in the pack `packed`, a path or bytes, without decoding any sample.

    Raise `TriptychError` if it has none, or claims a picture of more than `max_pixels` pixels.
    """
    with errors_naming(packed):
        jpeg = Pack.read(packed, max_pixels).preview
        if jpeg is None:
            raise TriptychError("it holds no JPEG", "unpack it, and render the raw")
        return jpeg
