"""Which raws, JPEGs and sidecars in a folder belong together."""

import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from ...formats.folders import files_under
from ...formats.picture_files import RAW_SUFFIXES

SIDECAR_SUFFIX = ".meta.bin"
DEFAULT_SIDECAR = "meta.bin"
_JPEG_SUFFIXES = (".jpg", ".jpeg")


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


def find_pairs(folder: Path) -> list[Pair]:
    """One pair for each raw, and one for each sidecar that has none. Stems match in any letter case.

    Raws that share a stem (`a.NEF`, `a.dng`) share the JPEG, and keep their suffixes in their sidecars' names.
    """
    raws, jpegs, sidecars = (defaultdict[tuple[Path, str], list[Path]](list) for _ in range(3))
    for path in files_under(folder):
        if path.name.lower().endswith(SIDECAR_SUFFIX):
            sidecars[_key(path.with_name(path.name[: -len(SIDECAR_SUFFIX)] or "_"))].append(path)
        elif path.suffix.lower() in RAW_SUFFIXES:
            raws[_key(path.with_suffix(""))].append(path)
        elif path.suffix.lower() in _JPEG_SUFFIXES:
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
