"""Renaming or parting a raw and the JPEG that was packed with it, when a program in a view treats them as two files."""

import dataclasses
import os

from ...base.durable import sync_folder
from ...base.errors import TriptychError
from ...base.locks import locked_folders_of
from ...base.output import publish
from ...base.properties import FileState, read_properties
from ...codec.pack.api import StoredFile, open_pack, pack, read_pack_bytes, unpack_files, update_pack
from .contents import PackedFile
from .mount_files import ViewOptions
from .names import pack_name
from .originals import check_unchanged
from .removal import check_keepers, sync_keeper
from .replacing import discard_successors, install_successor, read_back, successor_path, write_successor


def _state_to_rewrite(file: PackedFile) -> FileState:
    """Return the state of the pack that holds `file`. Raise an error if that pack is not to be written anew.

    `file` is one original in a pack. A pack that is lossy or has hard links is never written anew.
    """
    status = file.pack.lstat()
    if file.contents.is_lossy or status.st_nlink > 1:
        cause = "its raw and its JPEG stay together, since it is lossy or has hard links"
        raise TriptychError(cause, "rename or move the pack itself, in the archive", file.pack)
    return FileState.of(status)


def rename_jpeg(file: PackedFile, name: str, options: ViewOptions) -> None:
    """Rename `file`, a JPEG that was packed with a raw, to the file name `name` in the same folder.

    The pack records that name. So it is replaced, once the new pack has been read back from the disk and unpacked.
    `options` are the mount's, which give the checkpoint and the pixel limit.
    """
    state = _state_to_rewrite(file)
    entry = file.contents.jpeg and dataclasses.replace(file.contents.jpeg, name=name)
    data = update_pack(file.pack, jpeg=entry, checkpoint=options.checkpoint, max_pixels=options.max_pixels)
    write_successor([file.pack], data, read_properties(file.pack))
    install_successor({file.pack: state}, options.max_pixels, options.checkpoint)


def split_pair(jpeg: PackedFile, options: ViewOptions) -> None:
    """Give `jpeg`, which was packed with a raw, a pack of its own, and pack that raw again without it.

    The old pack is replaced only once both new ones have been read back from the disk and unpacked. At every moment,
    the view shows the same two files. `options` are the mount's, which give the checkpoint and the pixel limit.
    """
    state = _state_to_rewrite(jpeg)
    old = open_pack(read_pack_bytes(jpeg.pack), max_pixels=options.max_pixels)
    raw_file, jpeg_file = unpack_files(old, checkpoint=options.checkpoint, max_pixels=options.max_pixels)
    if old.jpeg is None or jpeg_file is None:
        raise TriptychError("it changed while it was being read", "try again", jpeg.pack)
    properties = read_properties(jpeg.pack)
    jpeg_pack = jpeg.path.with_name(pack_name(jpeg.path))

    if os.path.lexists(jpeg_pack):
        raise TriptychError("it also holds a JPEG whose name another pack has", "rename that JPEG first", jpeg.pack)

    def pack_alone(file: StoredFile) -> bytes:
        """Return a pack of just `file`, an original's bytes and properties, with the old pack's share of parity."""
        parity = old.parity.percent or None
        return pack(dataclasses.replace(file, name=""), parity=parity, max_pixels=options.max_pixels)

    try:
        write_successor([jpeg.pack], pack_alone(raw_file), properties)
        write_successor([jpeg_pack], pack_alone(jpeg_file), properties)
        expected = {successor_path(jpeg.pack): old.raw, successor_path(jpeg_pack): old.jpeg}
        keepers = {path: sync_keeper(path) for path in expected}
        for path, entry in expected.items():
            if read_back(path, options.max_pixels).raw.sha256 != entry.sha256:
                raise TriptychError("its successor does not hold the same file, so it stays", "try again", jpeg.pack)
        with locked_folders_of([jpeg.pack]):
            check_keepers(keepers)
            check_unchanged(jpeg.pack, state)
            publish(successor_path(jpeg_pack), jpeg_pack, replace=False)
            sync_folder(jpeg_pack.parent)
            successor_path(jpeg.pack).replace(jpeg.pack)
            sync_folder(jpeg.pack.parent)
    finally:
        discard_successors([jpeg.pack, jpeg_pack])
