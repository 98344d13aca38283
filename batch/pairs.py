"""Which raws, JPEGs and sidecars in a folder belong together."""

import dataclasses
import unicodedata
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..codec.rawmeta.bitstream.guide import is_guide_of
from ..formats.container import codec_at, read_container, read_source
from ..formats.errors import TriptychError
from ..formats.folders import files_under
from ..formats.picture_files import RAW_SUFFIXES

SIDECAR_SUFFIX = ".meta.bin"
DEFAULT_SIDECAR = "meta.bin"
JPEG_SUFFIXES = (".jpg", ".jpeg")


@dataclass(frozen=True)
class Pair:
    """The files of one photograph; any may be missing."""

    #: The folder and name that its sidecar, and a rendered JPEG, take, without their suffixes.
    stem: Path
    raw: Path | None
    jpeg: Path | None
    sidecar: Path | None

    def named(self, suffix: str) -> Path:
        return self.stem.with_name(self.stem.name + suffix)


def _key(stem: Path) -> tuple[Path, str]:
    return stem.parent, unicodedata.normalize("NFC", stem.name).casefold()


def _best(candidates: list[Path], stem: Path) -> Path | None:
    """Where names differ only in case, the one spelt as the stem."""
    return min(candidates, key=lambda path: not path.name.startswith(stem.name), default=None)


def _pair_up(files: list[Path]) -> list[Pair]:
    raws, jpegs, sidecars = (defaultdict[tuple[Path, str], list[Path]](list) for _ in range(3))
    for path in files:
        if path.name.lower().endswith(SIDECAR_SUFFIX):
            sidecars[_key(path.with_name(path.name[: -len(SIDECAR_SUFFIX)] or "_"))].append(path)
        elif path.suffix.lower() in RAW_SUFFIXES:
            raws[_key(path.with_suffix(""))].append(path)
        elif path.suffix.lower() in JPEG_SUFFIXES:
            jpegs[_key(path.with_suffix(""))].append(path)

    def jpeg_for(stem: Path) -> Path | None:
        bare = stem.with_suffix("") if stem.suffix.lower() in RAW_SUFFIXES else stem
        return _best(jpegs[_key(stem)] or jpegs[_key(bare)], bare)

    pairs = []
    for group in raws.values():
        for raw in group:
            stem = raw if len(group) > 1 or sidecars[_key(raw)] else raw.with_suffix("")
            pairs.append(Pair(stem, raw, jpeg_for(stem), _best(sidecars[_key(stem)], stem)))
    claimed = {pair.sidecar for pair in pairs}
    for sidecar in (path for group in sidecars.values() for path in group if path not in claimed):
        stem = sidecar.with_name(sidecar.name[: -len(SIDECAR_SUFFIX)] or "_")
        pairs.append(Pair(stem, None, jpeg_for(stem), sidecar))
    return sorted(pairs, key=lambda pair: pair.stem)


def find_pairs(folder: Path) -> list[Pair]:
    """One pair for each raw, and one for each sidecar that has none. Stems match in any letter case.

    Raws that share a stem (`a.NEF`, `a.dng`) share the JPEG, and keep their suffixes in their sidecars' names.
    """
    return _pair_up(files_under(folder))


def _by_content(sidecar: Path, files: list[Path], pairs: list[Pair]) -> Pair:
    """For a sidecar whose name says nothing, such as `meta.bin`, the JPEG beside it that it was made with."""
    with suppress(TriptychError):
        container = read_container(sidecar, "rawmeta")
        for path in files:
            beside = path.parent == sidecar.parent and path.suffix.lower() in JPEG_SUFFIXES
            if beside and is_guide_of(read_source(path), container):
                raws = [pair.raw for pair in pairs if pair.jpeg == path and pair.raw]
                return Pair(path.with_suffix(""), raws[0] if len(raws) == 1 else None, path, sidecar)
    return Pair(sidecar.with_suffix(""), None, None, sidecar)


def pair_of(sidecar: Path) -> Pair:
    files = sorted(path for path in sidecar.parent.glob("*") if path.is_file())
    pairs = _pair_up(files)
    return next((pair for pair in pairs if pair.sidecar == sidecar and pair.jpeg), None) or _by_content(
        sidecar, files, pairs
    )


def find_sidecars(folder: Path) -> list[Pair]:
    """As `find_pairs`, but also with the sidecars that have other names, or whose JPEGs have been renamed."""
    files = files_under(folder)
    named = _pair_up(files)
    pairs = [pair for pair in named if pair.sidecar is None or pair.jpeg]
    placed = {pair.sidecar for pair in pairs}
    loose = [pair.sidecar for pair in named if pair.sidecar and not pair.jpeg]
    loose += [path for path in files if path.name == DEFAULT_SIDECAR or codec_at(path) == "rawmeta"]
    for sidecar in sorted(set(loose) - placed):
        found = _by_content(sidecar, files, named)
        pairs = [pair for pair in pairs if pair.sidecar or pair.raw != found.raw]
        if any(pair.sidecar and _key(pair.stem) == _key(found.stem) for pair in pairs):
            found = dataclasses.replace(found, stem=found.named(f".{sidecar.stem}"))
        pairs.append(found)
    return sorted(pairs, key=lambda pair: pair.stem)
