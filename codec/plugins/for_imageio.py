"""The imageio plug-in. Through Pillow's, imageio would lose the low bits of 16-bit colour.

imageio's `index` chooses a picture within a file. Ours hold one, so it may be None, 0, or `...` for a batch of one.
"""

import io
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from imageio.config import FileExtension, PluginConfig, known_extensions, known_plugins
from imageio.core.request import URI_BYTES, URI_FILE, URI_FILENAME, InitializationError, IOMode, Request
from imageio.core.v3_plugin_api import ImageProperties, PluginV3

from ...base.errors import TriptychError
from ...formats.container import MAGIC, MAGIC_BYTES, codec_of
from ..common.picture_chunks import sample_type
from .common import CODECS, PictureInfo, decode, encode

_PLUGIN_NAME = "triptych"


def _named_format(request: Request) -> str:
    """Return the extension that `request` names, in small letters and without its dot. It is empty if there is none."""
    return (request.extension or request.format_hint or "").lower().removeprefix(".")


def _is_pipe(request: Request) -> bool:
    """Return whether the source of `request` can be read only once: an open file that cannot seek, or a pipe's path."""
    if request._uri_type == URI_FILE:
        seekable = getattr(request.raw_uri, "seekable", None)
        return not (seekable() if seekable else hasattr(request.raw_uri, "seek"))
    return request._uri_type == URI_FILENAME and not Path(request.filename).is_file()


def _first_bytes(request: Request) -> bytes:
    """Return the first bytes of the source of `request`, or none if looking would take them from another plug-in."""
    if not _is_pipe(request):
        return request.firstbytes
    if request._uri_type == URI_FILE and hasattr(request.raw_uri, "peek"):
        return request.raw_uri.peek(MAGIC_BYTES)
    return MAGIC.get(_named_format(request), b"")


class Plugin(PluginV3):
    """Reads and writes slic and smoe pictures for imageio."""

    def __init__(self, request: Request) -> None:
        """Choose the codec by the file's first bytes when reading, and by its extension when writing."""
        super().__init__(request)
        self._has_written = False
        if request.mode.io_mode == IOMode.read:
            self._codec = codec_of(_first_bytes(request)) or ""
        else:
            self._codec = _named_format(request)
        if self._codec not in CODECS:
            raise InitializationError("it is neither a slic nor a smoe file")

    @cached_property
    def _stream(self) -> Any:
        """The open file. A pipe is read into memory, so that it can be rewound."""
        stream = self.request.get_file()
        return io.BytesIO(stream.read()) if _is_pipe(self.request) else stream

    @cached_property
    def _start(self) -> int:
        """The position in the open file at which the picture starts: where the file stood when first used."""
        return self._stream.tell()

    def _seek_to_picture(self, index: Any) -> Any:
        """Return the open file, rewound to its picture. Raise `IndexError` if `index` asks for any but the first."""
        if index not in (None, 0, ...):
            raise IndexError("the file holds one picture")
        self._stream.seek(self._start)
        return self._stream

    def read(self, *, index: Any = None, **options: Any) -> np.ndarray:
        """Decode the picture, as a batch of one if `index` is `...`. The `options` go to the decoder."""
        pixels = decode(self._codec, self._seek_to_picture(index).read(), **options)
        return pixels[None] if index is ... else pixels

    def iter(self, **options: Any) -> Iterator[np.ndarray]:
        """Yield the file's one picture. The `options` go to the decoder."""
        yield self.read(**options)

    def write(self, ndimage: Any, **keywords: Any) -> bytes | None:
        """Encode the array `ndimage` to the file, with the encoder's options and the metadata in `keywords`.

        The bytes are also returned if imageio was asked to write to "<bytes>". A second call is refused.
        """
        if self._has_written:
            raise TriptychError(f"a {self._codec} file holds one picture", "write the next to a file of its own")
        data = encode(self._codec, np.asarray(ndimage), keywords)
        self.request.get_file().write(data)
        self._has_written = True
        return data if self.request._uri_type == URI_BYTES else None

    def properties(self, index: Any = None) -> ImageProperties:
        """Give the shape and type of the array that `read` would return for `index`, without decoding it."""
        info = PictureInfo.read(self._seek_to_picture(index), self._codec)
        shape: tuple[int, ...] = (info.header.height, info.header.width)
        if info.bands > 1:
            shape = (*shape, info.bands)
        if index is ...:
            return ImageProperties((1, *shape), sample_type(info.header), n_images=1, is_batch=True)
        return ImageProperties(shape, sample_type(info.header))

    def metadata(self, index: Any = None, exclude_applied: bool = True) -> dict[str, Any]:
        """Return the picture's metadata under Pillow's names. None is applied, so `exclude_applied` changes nothing.

        `index` is imageio's number of a picture in the file. Any but None, 0 or `...` raises `IndexError`.
        """
        return PictureInfo.read(self._seek_to_picture(index), self._codec).pillow_metadata()


def register() -> None:
    """Add the plug-in and our two extensions to imageio's tables."""
    # It goes first, so that Pillow does not take bytes or an open file that have no suffix to go by.
    others = {name: known_plugins.pop(name) for name in list(known_plugins)}
    known_plugins.update({_PLUGIN_NAME: PluginConfig(_PLUGIN_NAME, Plugin.__name__, __name__)} | others)
    for codec in CODECS:
        known_extensions[f".{codec}"] = [FileExtension(extension=f".{codec}", priority=[_PLUGIN_NAME])]
