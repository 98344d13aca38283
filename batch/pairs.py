"""Which raws, JPEGs and sidecars in a folder belong together."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..base.errors import TriptychError
from ..codec.common.chunks import RAW_GUIDE
from ..codec.rawmeta.bitstream.guide import is_of_jpeg, quick_hash
from ..formats.container import Container, codec_at, read_container, read_source
from ..formats.picture_files import RAW_SUFFIXES
from .folders import files_under, folded
from .jpeg_search import JPEG_SUFFIXES, Neighbourhood
from .rebuilt import is_rebuilt_beside_raw
from .trees import sources_under

SIDECAR_SUFFIX = ".meta.bin"
DEFAULT_SIDECAR = "meta.bin"
_OTHER_GUIDES = (".png", ".tif", ".tiff")


@dataclass(frozen=True)
class Pair:
    """The files of one photograph; any may be missing."""

    #: The folder and name that its sidecar, and a rendered JPEG, take, without their suffixes.
    stem: Path
    raw: Path | None
    jpeg: Path | None
    sidecar: Path | None
    #: Other JPEGs that may be its own, going by their names and folders alone.
    nearby: tuple[Path, ...] = ()

    def named(self, suffix: str) -> Path:
        return self.stem.with_name(self.stem.name + suffix)


def _key(stem: Path) -> tuple[Path, str]:
    return stem.parent, folded(stem.name)


def _best(candidates: list[Path], stem: Path) -> Path | None:
    """Where names differ only in case, the one spelt as the stem."""
    return min(candidates, key=lambda path: not path.name.startswith(stem.name), default=None)


def _sidecar_stem(sidecar: Path) -> Path:
    return sidecar.with_name(sidecar.name[: -len(SIDECAR_SUFFIX)] or "_")


def _without_rebuilt(raws: list[Path]) -> list[Path]:
    """`a.dng` or `a.NEF.dng` beside `a.NEF` is no second raw, if rawmeta wrote it."""
    owners = defaultdict[tuple[Path, str], set[Path]](set)
    for raw in raws:
        for name in (raw, raw.with_suffix("")):
            owners[_key(name)].add(raw)
    return [raw for raw in raws if len(owners[_key(raw.with_suffix(""))]) == 1 or not is_rebuilt_beside_raw(raw)]


def _pair_up(files: list[Path], folder: Path) -> list[Pair]:
    raws, jpegs, sidecars = (defaultdict[tuple[Path, str], list[Path]](list) for _ in range(3))
    for path in files:
        if path.name.lower().endswith(SIDECAR_SUFFIX):
            sidecars[_key(_sidecar_stem(path))].append(path)
        elif path.suffix.lower() in JPEG_SUFFIXES:
            jpegs[_key(path.with_suffix(""))].append(path)
    for path in _without_rebuilt([path for path in files if path.suffix.lower() in RAW_SUFFIXES]):
        raws[_key(path.with_suffix(""))].append(path)
    around = Neighbourhood()

    def pair(stem: Path, raw: Path | None, sidecar: Path | None) -> Pair:
        bare = stem.with_suffix("") if stem.suffix.lower() in RAW_SUFFIXES else stem
        jpeg = _best(jpegs[_key(stem)] or jpegs[_key(bare)], bare)
        # A sidecar knows its JPEG, so for one the search may safely leave the folder that was named.
        nearby = around.jpegs(stem, climb=sidecar is not None or stem.parent != folder)
        return Pair(stem, raw, jpeg, sidecar, tuple(path for path in nearby if not (jpeg and path.samefile(jpeg))))

    pairs = []
    for group in raws.values():
        for raw in group:
            stem = raw if len(group) > 1 or sidecars[_key(raw)] else raw.with_suffix("")
            pairs.append(pair(stem, raw, _best(sidecars[_key(stem)], stem)))
    claimed = {each.sidecar for each in pairs}
    pairs += [pair(_sidecar_stem(path), None, path) for own in sidecars.values() for path in own if path not in claimed]
    return sorted(pairs, key=lambda each: each.stem)


def find_pairs(folder: Path, files: list[Path] | None = None) -> list[Pair]:
    """One pair for each raw, and one for each sidecar that has none. Stems match in any letter case.

    Raws that share a stem (`a.NEF`, `a.dng`) share the JPEG, and keep their suffixes in their sidecars' names.
    """
    return _pair_up(files_under(folder) if files is None else files, folder)


class GuideFinder:
    """Knows a sidecar's guide by its content, and reads each picture once."""

    def __init__(self) -> None:
        self._hashes: dict[Path, bytes] = {}

    def _hash(self, path: Path) -> bytes:
        if path not in self._hashes:
            self._hashes[path] = b""
            with suppress(TriptychError):
                self._hashes[path] = quick_hash(read_source(path))
        return self._hashes[path]

    def find(self, sidecar: Container, candidates: Iterable[Path | None]) -> Path | None:
        suffixes, stored = JPEG_SUFFIXES if is_of_jpeg(sidecar) else _OTHER_GUIDES, sidecar.one(RAW_GUIDE)
        pictures = (path for path in candidates if path and path.suffix.lower() in suffixes)
        return next((path for path in pictures if (own := self._hash(path)) and stored.endswith(own)), None)


def _with_guide(pair: Pair, files: list[Path], named: list[Pair], finder: GuideFinder) -> Pair:
    """A sidecar with the picture that it was made with, or else with its namesake, to say what is wrong."""
    assert pair.sidecar is not None
    if pair.jpeg and not pair.nearby:
        return pair
    found, home = None, pair.sidecar.parent
    with suppress(TriptychError):
        sidecar = read_container(pair.sidecar, "rawmeta")
        found = finder.find(sidecar, [pair.jpeg, *pair.nearby])
        if found or pair.jpeg:
            return dataclasses.replace(pair, jpeg=found or pair.jpeg)
        found = finder.find(sidecar, (path for path in files if path.parent == home))
        found = found or (finder.find(sidecar, files) if is_of_jpeg(sidecar) else None)
    if found is None:
        return dataclasses.replace(pair, jpeg=pair.jpeg or next(iter(pair.nearby), None))
    stem = home / found.stem
    raws = [each.raw for each in named if each.raw and found in (each.jpeg, *each.nearby)]
    raws = raws or [each.raw for each in named if each.raw and _key(each.stem) == _key(stem)]
    raw = pair.raw or (raws[0] if len(raws) == 1 else None)
    # A JPEG that was renamed beside its sidecar, or whose sidecar's name says nothing, gives the DNG its name.
    has_own_name = pair.raw or (found.parent != home and pair.sidecar.name.lower().endswith(SIDECAR_SUFFIX))
    return Pair(pair.stem if has_own_name else stem, raw, found, pair.sidecar)


def _unnamed(sidecar: Path) -> Pair:
    return Pair(sidecar.with_suffix(""), None, None, sidecar)


def pair_of(sidecar: Path) -> Pair:
    files = sorted(path for path in sidecar.parent.glob("*") if path.is_file())
    pairs = _pair_up(files, sidecar.parent)
    own = next((pair for pair in pairs if pair.sidecar == sidecar), _unnamed(sidecar))
    return _with_guide(own, files, pairs, GuideFinder())


def find_sidecars(folder: Path, files: list[Path] | None = None) -> list[Pair]:
    """As `find_pairs`, but with each sidecar's own JPEG, wherever that is, and with sidecars of other names."""
    files, finder = files_under(folder) if files is None else files, GuideFinder()
    named = _pair_up(files, folder)
    placed = {pair.sidecar for pair in named}
    loose = (
        path for path in files if path not in placed and (path.name == DEFAULT_SIDECAR or codec_at(path) == "rawmeta")
    )
    sought = [*(pair for pair in named if pair.sidecar), *map(_unnamed, loose)]
    found = [_with_guide(pair, files, named, finder) for pair in sought]
    taken, pairs = {_key(new.stem) for old, new in zip(sought, found, strict=True) if old.stem == new.stem}, []
    for old, new in zip(sought, found, strict=True):
        clashes = old.stem != new.stem and _key(new.stem) in taken and new.sidecar
        pairs.append(dataclasses.replace(new, stem=new.named(f".{clashes.stem}")) if clashes else new)
        taken.add(_key(pairs[-1].stem))
    served = {pair.raw for pair in pairs}
    pairs += [pair for pair in named if pair.sidecar is None and pair.raw not in served]
    return sorted(pairs, key=lambda pair: pair.stem)


def with_raws_from(sources: Path, folder: Path, pairs: list[Pair]) -> list[Pair]:
    """The sidecars of a `folder` that was encoded from `sources`, each with its raw, and the raws that have none."""
    owned = [pair for pair in find_pairs(sources, sources_under(sources, folder).files) if pair.raw]
    raws = {_key(name.relative_to(sources)): pair.raw for pair in owned for name in (pair.raw, pair.stem) if name}
    coded = [pair for pair in pairs if pair.sidecar]
    coded = [dataclasses.replace(pair, raw=raws.get(_key(pair.stem.relative_to(folder)))) for pair in coded]
    served = {pair.raw for pair in coded}
    return coded + [dataclasses.replace(pair, sidecar=None) for pair in owned if pair.raw not in served]
