"""Finding the checkpoint that an encoder should use, or that a file needs."""

import os
from functools import lru_cache
from pathlib import Path

from ... import checkpoints
from ...base.errors import TriptychError, warn
from ...formats.checkpoint import Checkpoint, read_checkpoint

#: The path of a user's checkpoint, or None for a shipped one.
CheckpointPath = str | os.PathLike[str] | None


@lru_cache(maxsize=4)
def _read_cached(path: Path, codec: str, stamp: tuple[int, int] | None) -> Checkpoint:
    """Read `codec`'s checkpoint at `path`. `stamp`, the file's time and size, only makes the cache notice a change."""
    return read_checkpoint(path, codec)


def find_checkpoint(codec: str, path: CheckpointPath = None, role: str = "default") -> Checkpoint:
    """Load `codec`'s checkpoint at `path`, or without a path the shipped one that has this `role`.

    `checkpoints/registry.json` gives each shipped checkpoint a role, naming its use: "default", "realtime", etc.
    """
    path = checkpoints.shipped(codec, role).path if path is None else Path(path)
    stamp = (path.stat().st_mtime_ns, path.stat().st_size) if path.is_file() else None
    return _read_cached(path, codec, stamp)


def checkpoint_to_encode(codec: str, path: CheckpointPath) -> Checkpoint:
    """Load `codec`'s checkpoint at `path`, or else its default, and warn if it is not one that Triptych ships."""
    checkpoint = find_checkpoint(codec, path)
    if checkpoints.by_hash(codec, checkpoint.hash) is None:
        warn(f"the result opens only with the checkpoint {path}; keep that as safe as the pictures")
    return checkpoint


def checkpoint_to_decode(codec: str, weights_hash: bytes, path: CheckpointPath) -> Checkpoint:
    """Load the checkpoint that a file of `codec` names by `weights_hash`: the one at `path`, or else a shipped one."""
    shipped = checkpoints.by_hash(codec, weights_hash)
    for candidate in (path, None if shipped is None else shipped.path):
        if candidate is not None:
            checkpoint = find_checkpoint(codec, candidate)
            if checkpoint.hash == weights_hash:
                return checkpoint
    raise TriptychError(
        f"it needs the checkpoint {weights_hash.hex()}, which is neither shipped nor given",
        "pass the one that it was coded with as --checkpoint, or upgrade Triptych",
    )
