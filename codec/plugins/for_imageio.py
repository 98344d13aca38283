"""The imageio plug-in. Through Pillow's, imageio would lose the low bits of 16-bit colour."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from imageio.config import FileExtension, PluginConfig, known_extensions, known_plugins
from imageio.core.request import URI_BYTES, InitializationError, IOMode, Request
from imageio.core.v3_plugin_api import ImageProperties, PluginV3

from ...formats.container import codec_of
from ..common.picture_chunks import sample_type
from .common import CODECS, Outline, decode, encode

_NAME = "triptych"


class Plugin(PluginV3):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        named = (request.extension or request.format_hint or "").lower().removeprefix(".")
        self._codec = (codec_of(request.firstbytes) or "") if request.mode.io_mode == IOMode.read else named
        if self._codec not in CODECS:
            raise InitializationError("it is neither a slic nor a smoe file")

    def _rewound(self, index: Any) -> Any:
        if index not in (None, 0, ...):
            raise IndexError("the file holds one picture")
        (stream := self.request.get_file()).seek(self._start)
        return stream

    @cached_property
    def _start(self) -> int:
        return self.request.get_file().tell()

    def read(self, *, index: Any = None, **options: Any) -> np.ndarray:
        """The keywords are the decoder's."""
        pixels = decode(self._codec, self._rewound(index).read(), **options)
        return pixels[None] if index is ... else pixels

    def iter(self, **options: Any) -> Iterator[np.ndarray]:
        yield self.read(**options)

    def write(self, ndimage: Any, **given: Any) -> bytes | None:
        data = encode(self._codec, np.asarray(ndimage), given)
        self.request.get_file().write(data)
        return data if self.request._uri_type == URI_BYTES else None

    def properties(self, index: Any = None) -> ImageProperties:
        outline, is_batch = Outline.read(self._rewound(index), self._codec), index is ...
        shape = (1, outline.header.height, outline.header.width, outline.bands)[not is_batch : 3 + (outline.bands > 1)]
        return ImageProperties(shape, sample_type(outline.header), 1 if is_batch else None, is_batch)

    def metadata(self, index: Any = None, exclude_applied: bool = True) -> dict[str, Any]:
        return Outline.read(self._rewound(index), self._codec).info()


def register() -> None:
    # It goes first, so that Pillow does not take bytes or an open file that have no suffix to go by.
    others = {name: known_plugins.pop(name) for name in list(known_plugins)}
    known_plugins.update({_NAME: PluginConfig(_NAME, Plugin.__name__, __name__)} | others)
    for codec in CODECS:
        known_extensions[f".{codec}"] = [FileExtension(extension=f".{codec}", priority=[_NAME])]
