"""What a coded file says of itself. Every checksum is checked; nothing is decoded, and torch is not loaded."""

import io
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from .. import checkpoints
from ..base.errors import about
from ..base.limits import MAX_PIXELS
from ..codec.common import chunks, picture_chunks
from ..formats.container import PACK, Container, Source, codec_of, read_source, read_start
from ..formats.fields import FieldReader
from ..formats.slic_constants import TUNES


def _picture(container: Container) -> dict[str, Any]:
    held = [name for kind, name in picture_chunks.NAMES.items() if container.all(kind)]
    return {"orientation": picture_chunks.read_orientation(container), "holds": held}


def _slic(container: Container) -> dict[str, Any]:
    from ..codec.slic.bitstream.setting import read_setting

    setting = read_setting(container)
    tune = {"tune": TUNES[setting.tune]} if container.header.version > 1 else {}
    return {"quality": round(100 * setting.level / chunks.SLIC_MAX_LEVEL, 2)} | tune | _picture(container)


def _sidecar(container: Container) -> dict[str, Any]:
    from ..codec.rawmeta.bitstream import sidecar
    from ..formats.tiff import Tag

    psnr, tags, sensor = sidecar.reported_psnr(container), sidecar.read_tags(container), sidecar.read_sensor(container)
    account = sidecar.read_account(container)
    return {
        **sidecar.mode_facts(psnr),
        "layer": "latent" if container.all(chunks.RAW_LATENT) else "residual",
        "make": tags.text(Tag.MAKE),
        "model": tags.text(Tag.MODEL),
        "pattern": sensor.sensor_pattern.tolist(),
        "black_level": sensor.black_level,
        "white_level": sensor.white_level,
        "meaning_checked": account.checked,
        "left_out": ["unknown (release 1.0.0 did not record it)"]
        if sidecar.is_first_release(container)
        else list(account.left_out),
        "camera_records": bool(container.all(chunks.RAW_RECORDS)),
    }


def _pack(data: bytes, max_pixels: int) -> dict[str, Any]:
    from ..codec.pack.bitstream.contents import PREVIEW, Pack
    from .archive.packing import pack_facts

    pack = Pack.read(data, max_pixels)
    facts = pack_facts(pack, max_pixels) | {"original_bytes": pack.size, "modified": _date(pack.raw.modified)}
    facts["preview"] = bool(pack.container.all(PREVIEW))
    unknown = ("width", "height", "channels", "bits", "bpp", "checkpoint", "checkpoint_shipped")
    return facts if pack.has_samples else facts | dict.fromkeys(unknown)


def _date(nanoseconds: int | None) -> str | None:
    with suppress(OverflowError):
        if nanoseconds is not None:
            return (datetime.fromtimestamp(0, UTC) + timedelta(seconds=nanoseconds // 10**9)).isoformat()
    return None


def _stream(data: bytes, max_pixels: int) -> dict[str, Any]:
    from ..codec.smoe import StreamDecoder

    decoder = StreamDecoder(data, max_pixels=max_pixels)
    return {"frames": sum(1 for _ in decoder.segments()), "y4m": decoder.video.tags.decode("latin-1").strip()}


def describe(source: Source, codec: str, max_pixels: int = MAX_PIXELS) -> dict[str, Any]:
    """The facts that `info --json` prints."""
    with about(source):
        data = read_source(source)
        codec = PACK if codec == "rawmeta" and codec_of(data) == PACK else codec
        reader = FieldReader(io.BytesIO(data))
        container = read_start(reader, codec, max_pixels)
        if codec == "smoe" and container.all(chunks.SMOE_VIDEO):
            own = _stream(data, max_pixels)
        elif codec == PACK:
            own = _pack(data, max_pixels)
        else:
            reader.finish()
            own = {"rawmeta": _sidecar, "slic": _slic, "smoe": _picture}[codec](container)
    header, sizes = container.header, Counter[str]()
    for chunk in container.chunks:
        sizes[chunk.kind] += len(chunk.payload)
    pixels = (
        header.width * header.height * (header.channels if codec in ("rawmeta", PACK) else max(own.get("frames", 1), 1))
    )
    facts = {name: getattr(header, name) for name in ("codec", "version", "width", "height", "channels", "bits")}
    facts |= {"bytes": len(data), "bpp": round(8 * len(data) / pixels, 5)}
    if header.weights_hash:
        shipped = checkpoints.by_hash("rawmeta" if codec == PACK else codec, header.weights_hash) is not None
        facts |= {"checkpoint": header.weights_hash.hex(), "checkpoint_shipped": shipped}
    return facts | own | {"chunk_bytes": dict(sizes)}
