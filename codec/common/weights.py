"""Finding the checkpoint that an encoder should use, or that a file needs."""

import os
from functools import lru_cache
from pathlib import Path

from ... import checkpoints
from ...base.errors import TriptychError, warn
from ...formats.checkpoint import Checkpoint, read_checkpoint

CheckpointPath = str | os.PathLike[str] | None


@lru_cache(maxsize=4)
def _read(path: Path, codec: str, stamp: tuple[int, int] | None) -> Checkpoint:
    """`stamp` only makes the cache notice a changed file."""
    return read_checkpoint(path, codec)


def find_checkpoint(codec: str, path: CheckpointPath = None, role: str = "default") -> Checkpoint:
    """The one at `path`, or else the shipped one."""
    path = checkpoints.shipped(codec, role).path if path is None else Path(path)
    return _read(path, codec, (path.stat().st_mtime_ns, path.stat().st_size) if path.is_file() else None)


def checkpoint_to_encode(codec: str, path: CheckpointPath) -> Checkpoint:
    checkpoint = find_checkpoint(codec, path)
    if checkpoints.by_hash(codec, checkpoint.hash) is None:
        warn(f"the result opens only with the checkpoint {path}; keep that as safe as the pictures")
    return checkpoint


def checkpoint_to_decode(codec: str, weights_hash: bytes, path: CheckpointPath) -> Checkpoint:
    """The one at `path` if it is the right one, or else a shipped one that is."""
    if path is not None and (checkpoint := find_checkpoint(codec, path)).hash == weights_hash:
        return checkpoint
    entry = checkpoints.by_hash(codec, weights_hash)
    if entry is not None and (checkpoint := find_checkpoint(codec, entry.path)).hash == weights_hash:
        return checkpoint
    raise TriptychError(
        f"it needs the checkpoint {weights_hash.hex()}, which is neither shipped nor given",
        "pass the one that it was coded with as --checkpoint, or upgrade Triptych",
    )
