"""Working out which raws, JPEGs and sidecars in a folder belong together."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..base.errors import TriptychError
from ..codec.common.chunks import RAW_GUIDE
from ..codec.rawmeta.bitstream.guide import has_jpeg_guide, quick_hash
from ..formats.container import Container, codec_at, read_container, read_source
from ..formats.picture_files import RAW_SUFFIXES
from .folders import JPEG_SUFFIXES, PACK_SUFFIX, files_under, fold_name
from .jpeg_search import JpegSearch
from .packed_guides import guide_source, unpacked_path
from .rebuilt import is_rebuilt_dng_file
from .trees import sources_under

#: The suffix of the sidecars that a batch writes.
SIDECAR_SUFFIX = ".meta.bin"
#: The default name of a single file's sidecar.
DEFAULT_SIDECAR = "meta.bin"
_NON_JPEG_GUIDE_SUFFIXES = (".png", ".tif", ".tiff")

#: A folder, and a name in it with its letter case folded.
_NameKey = tuple[Path, str]


@dataclass(frozen=True)
class Pair:
    """The files of one photograph. Any of them may be missing."""

    #: The path, without a suffix, that its sidecar, a rendered JPEG and a decoded DNG are named after.
    stem: Path
    raw: Path | None
    #: For a sidecar, this may be the pack that holds its JPEG.
    jpeg: Path | None
    sidecar: Path | None
    #: Other JPEGs that may be of this photograph, going by their names and folders alone.
    nearby_jpegs: tuple[Path, ...] = ()

    def path_with(self, suffix: str) -> Path:
        """Return the photograph's stem with `suffix` appended. Any dots in the stem are left as they are."""
        return self.stem.with_name(self.stem.name + suffix)


def _name_key(path: Path) -> _NameKey:
    """Return a dictionary key that is equal for paths in one folder whose names differ only in letter case."""
    return path.parent, fold_name(path.name)


def _closest_spelling(candidates: list[Path], stem: Path) -> Path | None:
    """Of `candidates`, whose names differ only in case, return the one spelt like `stem`, else the first, or None."""
    return min(candidates, key=lambda path: not path.name.startswith(stem.name), default=None)


def _has_sidecar_suffix(path: Path) -> bool:
    """Return whether the name ends with `.meta.bin`, in any letter case."""
    return path.name.lower().endswith(SIDECAR_SUFFIX)


def _sidecar_stem(sidecar: Path) -> Path:
    """Return the path of a sidecar without its `.meta.bin`. A name with nothing before that becomes `_`."""
    return sidecar.with_name(sidecar.name[: -len(SIDECAR_SUFFIX)] or "_")


def _without_rebuilt_dngs(raws: list[Path]) -> list[Path]:
    """Drop from `raws` each DNG that rawmeta rebuilt beside its original, as `a.dng` or `a.NEF.dng` beside `a.NEF`."""
    raws_by_name = defaultdict[_NameKey, set[Path]](set)
    for raw in raws:
        raws_by_name[_name_key(raw)].add(raw)
        raws_by_name[_name_key(raw.with_suffix(""))].add(raw)
    originals = []
    for raw in raws:
        shares_its_stem = len(raws_by_name[_name_key(raw.with_suffix(""))]) > 1
        if not (shares_its_stem and is_rebuilt_dng_file(raw)):
            originals.append(raw)
    return originals


def _pair_by_name(files: list[Path], folder: Path) -> list[Pair]:
    """Group `files`, which lie under `folder`, by their names: a pair for each raw, and for each sidecar without one.

    The pairs are sorted by stem.
    """
    raws = defaultdict[_NameKey, list[Path]](list)
    jpegs = defaultdict[_NameKey, list[Path]](list)
    sidecars = defaultdict[_NameKey, list[Path]](list)
    for path in files:
        if _has_sidecar_suffix(path):
            sidecars[_name_key(_sidecar_stem(path))].append(path)
        elif path.suffix.lower() in JPEG_SUFFIXES:
            jpegs[_name_key(path.with_suffix(""))].append(path)
    for path in _without_rebuilt_dngs([path for path in files if path.suffix.lower() in RAW_SUFFIXES]):
        raws[_name_key(path.with_suffix(""))].append(path)
    search = JpegSearch()

    def pair_with_jpegs(stem: Path, raw: Path | None, sidecar: Path | None) -> Pair:
        """Make the pair of `raw` and `sidecar`, with the JPEG that is named after `stem` and any candidates nearby."""
        bare_stem = stem.with_suffix("") if stem.suffix.lower() in RAW_SUFFIXES else stem
        jpeg = _closest_spelling(jpegs[_name_key(stem)] or jpegs[_name_key(bare_stem)], bare_stem)
        # A sidecar holds its JPEG's hash, so for one the search may safely leave the folder that the user named.
        found = search.find(stem, search_parent=sidecar is not None or stem.parent != folder)
        nearby = tuple(path for path in found if not (jpeg and path.samefile(jpeg)))
        return Pair(stem, raw, jpeg, sidecar, nearby)

    pairs = []
    for same_stem in raws.values():
        for raw in same_stem:
            keeps_suffix = len(same_stem) > 1 or bool(sidecars[_name_key(raw)])
            stem = raw if keeps_suffix else raw.with_suffix("")
            pairs.append(pair_with_jpegs(stem, raw, _closest_spelling(sidecars[_name_key(stem)], stem)))
    paired_sidecars = {pair.sidecar for pair in pairs}
    for same_stem in sidecars.values():
        pairs += [pair_with_jpegs(_sidecar_stem(path), None, path) for path in same_stem if path not in paired_sidecars]
    return sorted(pairs, key=lambda pair: pair.stem)


def find_pairs(folder: Path, files: list[Path] | None = None) -> list[Pair]:
    """Return a pair for each raw under `folder`, and one for each sidecar that has no raw, matched by their names.

    `files` is the folder's listing, if the caller has one. Stems match in any letter case. Raws that share a stem
    (`a.NEF`, `a.dng`) share the JPEG, and keep their suffixes in their sidecars' names.
    """
    return _pair_by_name(files_under(folder) if files is None else files, folder)


class GuideFinder:
    """Recognises a sidecar's guide by the hash of its content. Each picture is read only once."""

    def __init__(self) -> None:
        self._hashes: dict[Path, bytes] = {}
        self._search = JpegSearch()

    def _hash(self, picture: Path) -> bytes:
        """Return the cached hash by which a sidecar would name this picture file, or no bytes if it is unreadable."""
        if picture not in self._hashes:
            try:
                self._hashes[picture] = quick_hash(read_source(guide_source(picture)))
            except TriptychError:
                self._hashes[picture] = b""
        return self._hashes[picture]

    def find(self, sidecar: Container, candidates: Iterable[Path | None]) -> Path | None:
        """Return the first of `candidates` that is, or is a pack of, the picture that `sidecar` was encoded with."""
        suffixes = (*JPEG_SUFFIXES, PACK_SUFFIX) if has_jpeg_guide(sidecar) else _NON_JPEG_GUIDE_SUFFIXES
        stored_hashes = sidecar.one(RAW_GUIDE)
        for path in candidates:
            if path and path.suffix.lower() in suffixes:
                picture_hash = self._hash(path)
                if picture_hash and stored_hashes.endswith(picture_hash):
                    return path
        return None

    def find_packed(self, sidecar: Container, stem: Path, files: list[Path]) -> Path | None:
        """Return the pack that holds the JPEG of `sidecar`, or None. A pack's JPEG must be unpacked to be recognised.

        So those are tried first that are named like `stem`, the sidecar's, and only then all packs among `files`.
        `stem` is a path without a suffix, and `files` is the listing of the folder.
        """
        packs = [path for path in files if path.suffix.lower() == PACK_SUFFIX]
        packs.sort(key=lambda path: (not path.name.startswith(stem.name), path.parent != stem.parent))
        return self.find(sidecar, [*self._search.find(stem, search_parent=True, packed=True), *packs])


def _only_raw_of(guide: Path, stem: Path, pairs: list[Pair]) -> Path | None:
    """Return the raw among `pairs` that goes with the picture `guide`, or else is named `stem`, if just one does."""
    raws = [pair.raw for pair in pairs if pair.raw and guide in (pair.jpeg, *pair.nearby_jpegs)]
    raws = raws or [pair.raw for pair in pairs if pair.raw and _name_key(pair.stem) == _name_key(stem)]
    return raws[0] if len(raws) == 1 else None


def _with_true_guide(pair: Pair, files: list[Path], pairs_by_name: list[Pair], finder: GuideFinder) -> Pair:
    """Return `pair` with its `jpeg` set to the picture that its sidecar was encoded with, as `finder` recognises it.

    The JPEGs of the same name are tried first. If there is none beside the sidecar, all `files` of the folder are
    tried, and a raw for the guide is sought in `pairs_by_name`. If nothing matches, a JPEG of the same name is
    returned anyway, so that decoding can say what is wrong with it.
    """
    if pair.sidecar is None or (pair.jpeg and not pair.nearby_jpegs):
        return pair
    sidecar_folder = pair.sidecar.parent
    guide = None
    with suppress(TriptychError):
        sidecar = read_container(pair.sidecar, "rawmeta")
        guide = finder.find(sidecar, [pair.jpeg, *pair.nearby_jpegs])
        if guide or pair.jpeg:
            return dataclasses.replace(pair, jpeg=guide or pair.jpeg)
        plain_files = [path for path in files if path.suffix.lower() != PACK_SUFFIX]
        guide = finder.find(sidecar, (path for path in plain_files if path.parent == sidecar_folder))
        if guide is None and has_jpeg_guide(sidecar):
            guide = finder.find(sidecar, plain_files) or finder.find_packed(sidecar, pair.stem, files)
    if guide is None:
        return dataclasses.replace(pair, jpeg=pair.jpeg or next(iter(pair.nearby_jpegs), None))

    guide_stem = sidecar_folder / unpacked_path(guide).stem
    raw = pair.raw or _only_raw_of(guide, guide_stem, pairs_by_name)
    # A JPEG that was renamed beside its sidecar, or whose sidecar's name says nothing, gives the DNG its name.
    keeps_stem = pair.raw or (guide.parent != sidecar_folder and _has_sidecar_suffix(pair.sidecar))
    return Pair(pair.stem if keeps_stem else guide_stem, raw, guide, pair.sidecar)


def _lone_sidecar(sidecar: Path) -> Pair:
    """Make a pair that holds only `sidecar`, for one whose name does not tell its raw or JPEG."""
    return Pair(sidecar.with_suffix(""), raw=None, jpeg=None, sidecar=sidecar)


def pair_of(sidecar: Path) -> Pair:
    """Find the guide and the raw of one sidecar, in its folder or in the JPEG folders near it."""
    files = sorted(path for path in sidecar.parent.glob("*") if path.is_file())
    pairs = _pair_by_name(files, sidecar.parent)
    pair = next((pair for pair in pairs if pair.sidecar == sidecar), _lone_sidecar(sidecar))
    return _with_true_guide(pair, files, pairs, GuideFinder())


def _with_unique_stems(before: list[Pair], after: list[Pair]) -> list[Pair]:
    """Return the pairs in `after`, changed so that no two would be decoded to the same name.

    `before` holds the same pairs as they were before their guides were sought. A pair that took a new stem from its
    guide, and now clashes with another, gets its sidecar's name appended.
    """
    taken = {_name_key(new.stem) for old, new in zip(before, after, strict=True) if old.stem == new.stem}
    pairs = []
    for old, new in zip(before, after, strict=True):
        clashes = old.stem != new.stem and _name_key(new.stem) in taken
        if clashes and new.sidecar:
            new = dataclasses.replace(new, stem=new.path_with(f".{new.sidecar.stem}"))
        pairs.append(new)
        taken.add(_name_key(new.stem))
    return pairs


def find_sidecars(folder: Path, files: list[Path] | None = None) -> list[Pair]:
    """Return a pair for each sidecar under `folder`, whatever its name, and one for each raw that has no sidecar.

    A sidecar's guide is found by its content, so it may have been moved or renamed. `files` is the folder's listing,
    if the caller has one.
    """
    if files is None:
        files = files_under(folder)
    pairs_by_name = _pair_by_name(files, folder)
    paired_sidecars = {pair.sidecar for pair in pairs_by_name}
    with_sidecar = [pair for pair in pairs_by_name if pair.sidecar]
    for path in files:
        if path not in paired_sidecars and (path.name == DEFAULT_SIDECAR or codec_at(path) == "rawmeta"):
            with_sidecar.append(_lone_sidecar(path))

    finder = GuideFinder()
    with_guide = [_with_true_guide(pair, files, pairs_by_name, finder) for pair in with_sidecar]
    pairs = _with_unique_stems(with_sidecar, with_guide)
    encoded_raws = {pair.raw for pair in pairs}
    pairs += [pair for pair in pairs_by_name if pair.sidecar is None and pair.raw not in encoded_raws]
    return sorted(pairs, key=lambda pair: pair.stem)


def with_raws_from(raw_folder: Path, sidecar_folder: Path, pairs: list[Pair]) -> list[Pair]:
    """Give each sidecar in `pairs`, found under `sidecar_folder`, the raw at the same place under `raw_folder`.

    The result also has a pair for each raw there that has no sidecar.
    """
    raw_files = sources_under(raw_folder, sidecar_folder).files
    raw_pairs = [pair for pair in find_pairs(raw_folder, raw_files) if pair.raw]
    raws_by_name = {
        _name_key(name.relative_to(raw_folder)): pair.raw
        for pair in raw_pairs
        for name in (pair.raw, pair.stem)
        if name
    }
    encoded = [
        dataclasses.replace(pair, raw=raws_by_name.get(_name_key(pair.stem.relative_to(sidecar_folder))))
        for pair in pairs
        if pair.sidecar
    ]
    encoded_raws = {pair.raw for pair in encoded}
    return encoded + [dataclasses.replace(pair, sidecar=None) for pair in raw_pairs if pair.raw not in encoded_raws]
