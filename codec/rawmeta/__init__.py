"""rawmeta: a JPEG and a small sidecar in place of a raw file, or one pack that gives the file back."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ...formats.raws.dng import dng_bytes
    from ...formats.raws.image import RawImage
    from ...formats.raws.reading import read_raw
    from ..pack.api import (
        StoredFile,
        check_pack,
        open_pack,
        pack,
        preview,
        repack,
        repair,
        salvage,
        unpack,
        unpack_files,
    )
    from .api import decode, encode
    from .bitstream.guide import render_jpeg
    from .encoder.sidecar_encoder import DEFAULT_QUALITY

__all__ = [
    "DEFAULT_QUALITY",
    "RawImage",
    "StoredFile",
    "check_pack",
    "decode",
    "dng_bytes",
    "encode",
    "open_pack",
    "pack",
    "preview",
    "read_raw",
    "render_jpeg",
    "repack",
    "repair",
    "salvage",
    "unpack",
    "unpack_files",
]

#: The module of each public name that is not one of packs.
_MODULES = {
    "DEFAULT_QUALITY": ".encoder.sidecar_encoder",
    "RawImage": "...formats.raws.image",
    "decode": ".api",
    "dng_bytes": "...formats.raws.dng",
    "encode": ".api",
    "read_raw": "...formats.raws.reading",
    "render_jpeg": ".bitstream.guide",
}


def __getattr__(name: str) -> Any:
    """Give the public names, each imported at first use. `codec.pack` imports this package, and needs few of them."""
    if name in __all__:
        return getattr(importlib.import_module(_MODULES.get(name, "..pack.api"), __package__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    """List the module's names, with those that are not yet imported."""
    return sorted({*globals(), *__all__})
