"""Mapping a folder of sources to a folder of outputs with the same subfolders."""

from collections import Counter
from pathlib import Path

from ..base.errors import TriptychError
from .folders import Tree, fold_name, walk
from .outputs import PIPE


def sources_under(folder: Path, destination: Path, whole: bool = False) -> Tree:
    """List the files under `folder` for a batch that writes into `destination`, which is not itself searched.

    With `whole`, no link is followed, and links, folders and `._*` files are listed too. Raise an error if
    `destination` is a file or stdout.
    """
    if destination == PIPE or (destination.exists() and not destination.is_dir()):
        raise TriptychError("a folder cannot be written into one file", "name a folder", destination)
    return walk(folder, destination, whole)


def output_names(sources: list[Path], folder: Path, destination: Path, suffix: str) -> dict[Path, Path]:
    """Map each of `sources`, which lie under `folder`, to a path at the same place under `destination`.

    `suffix` normally replaces the source's suffix. Where two outputs would then have the same name in any letter case,
    it is appended instead: `a.jpg` and `a.png` give `a.jpg.slic` and `a.png.slic`.
    """
    stems = {source: source.stem for source in sources}
    while True:
        keys = {source: (source.parent, fold_name(stems[source])) for source in sources}
        counts = Counter(keys.values())
        clashing = [source for source in sources if counts[keys[source]] > 1 and stems[source] != source.name]
        if not clashing:
            break
        # A longer stem may clash with a third file's, so the names are checked again.
        stems |= {source: source.name for source in clashing}
    return {source: destination / source.parent.relative_to(folder) / (stems[source] + suffix) for source in sources}
