"""From a folder of sources to the same tree of outputs."""

from collections import Counter
from pathlib import Path

from ..base.errors import TriptychError
from .folders import Tree, folded, walk
from .outputs import PIPE


def check_destination(destination: Path) -> None:
    if destination == PIPE or (destination.exists() and not destination.is_dir()):
        raise TriptychError("a folder cannot be written into one file", "name a folder", destination)


def sources_under(folder: Path, destination: Path) -> Tree:
    check_destination(destination)
    return walk(folder, destination)


def output_names(sources: list[Path], folder: Path, destination: Path, suffix: str) -> dict[Path, Path]:
    """Sources that would share an output keep their own suffix in it, also where only case tells them apart."""

    def key(source: Path) -> tuple[Path, str]:
        return source.parent, folded(names[source])

    names = {source: source.stem for source in sources}
    while True:
        counts = Counter(map(key, sources))
        clashing = [source for source in sources if counts[key(source)] > 1 and names[source] != source.name]
        if not clashing:
            return {path: destination / path.parent.relative_to(folder) / (names[path] + suffix) for path in sources}
        names |= {source: source.name for source in clashing}
