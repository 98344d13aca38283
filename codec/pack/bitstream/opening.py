"""Opening a pack, which is where its version is chosen."""

import os
from typing import BinaryIO

from ....base.errors import TriptychError, errors_naming
from ....base.limits import MAX_PIXELS
from ....formats.container import MAGIC, PACK, peek, read_start
from ....formats.fields import FieldReader
from .damage import MendedPack
from .opened import Pack
from .source import PackInput, PackSource
from .table import Table
from .v2_pack import V2Pack

_V1_START = MAGIC[PACK] + b"\1"


def is_v1(packed: bytes) -> bool:
    """Return whether the bytes `packed` start as a pack of version 1 does."""
    return packed.startswith(_V1_START)


def _open_undamaged(source: PackSource, stream: BinaryIO, max_pixels: int) -> Pack:
    """Open the pack at `source` by the table at the start of its `stream`. `max_pixels` limits what it may claim."""
    packed_bytes = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    start = stream.read(len(_V1_START))
    stream.seek(0)
    if not is_v1(start):
        table = Table.from_container(read_start(FieldReader(stream), PACK, max_pixels), max_pixels)
        return V2Pack(source, table, stream.tell(), packed_bytes, max_pixels)

    from .v1_container import V1Container
    from .v1_pack import TABLE_CHUNKS, V1Pack

    if isinstance(source.source, bytes):
        outline = V1Container.read(source.source, max_pixels)
    else:
        outline = V1Container.from_container(peek(stream, PACK, TABLE_CHUNKS, max_pixels), max_pixels)
    return V1Pack(source, outline, packed_bytes, max_pixels)


def _open_damaged(source: PackSource, error: Exception, max_pixels: int) -> Pack:
    """Open the pack at `source` by its parity or second table. If it has neither, raise the first table's `error`.

    `source` reads the pack's bytes, from a path, memory or an open file. A picture of more than `max_pixels` pixels is
    refused.
    """
    packed = source.read()
    try:
        mended = MendedPack.from_bytes(packed, max_pixels)
    except TriptychError:
        if is_v1(packed):
            raise error from None
        raise
    pack = V2Pack(PackSource(mended.data), mended.table, len(mended.table_bytes), len(packed), max_pixels)
    pack.was_repaired = True
    return pack


def open_pack(packed: PackInput, *, max_pixels: int = MAX_PIXELS) -> Pack:
    """Open the pack `packed`: a path, bytes or a seekable binary file. Only its table is read, unless that is damaged.

    So this does not show that the rest is sound; `check_pack` does. A pack whose picture or files exceed the limits of
    `max_pixels` is refused.
    """
    source = PackSource(packed)
    with errors_naming(packed):
        with source.stream() as stream:
            try:
                return _open_undamaged(source, stream, max_pixels)
            except (TriptychError, OSError) as error:
                failure = error
        return _open_damaged(source, failure, max_pixels)
