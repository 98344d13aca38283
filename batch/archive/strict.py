"""`verify --strict`, which passes only if no pack is damaged, and the archive has every file of a source or a list."""

import dataclasses
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath

from ...base.durable import bypass_cache
from ...base.errors import TriptychError, warn
from ...base.properties import FileProperties, FileState, read_properties
from ...codec.pack.api import Pack, open_pack
from ...formats.container import open_source
from ..calls import CodecCall
from ..folders import APPLE_DOUBLE_PREFIX, PACK_SUFFIX, Tree, is_same_folder, skipped_paths, walk
from ..jobs import Job, Plan, Result, failing_job
from ..outputs import PIPE
from ..pairs import find_sidecars
from ..verify import check_named_originals, plan_rawmeta_checks, verify_sidecar
from .checksum_lists import Listed, read_checksum_list
from .detect_view import mounted_views
from .mirror import is_same_content
from .names import LOSSY_MARK, has_pack_name, is_pack, stands_for_original
from .originals import check_unchanged, properties_not_held, recorded_properties, sha256_of
from .unpacking import read_pack_input
from .verify import IDENTICAL, SAME_HASH, Originals, verify_pack

#: The verdicts on a file that is as its list says, and on a path that was skipped on purpose.
AS_LISTED = "has the listed SHA-256"
NOT_CHECKED = "not checked"
_PACK_AGAIN = "keep that file, and run `rawmeta pack --all -f`"


@dataclass(frozen=True)
class Expected:
    """A file that the archive must hold: one of the source's, or one whose hash is listed."""

    #: The source's file or, for a listed one, where it would be if the archive were unpacked in place.
    path: Path
    listed_sha256: bytes | None = None
    #: Whether a pack holds it as its separate JPEG, rather than as its raw.
    is_separate_jpeg: bool = False

    def check(self, sha256: bytes, held: FileProperties, pack: Path | None = None) -> None:
        """Raise an error unless this file has `sha256`, the hash of what the archive holds, perhaps in `pack`.

        If the properties that the archive has `held` are not the source's, a warning says so. This file is one that the
        archive must hold: either a source's file, which is hashed now, or one whose hash a checksum list gives. `pack`
        is the path of the pack that holds it, or None for a plain copy.
        """
        if self.listed_sha256 is not None:
            if sha256 != self.listed_sha256:
                raise TriptychError(f"its {self.path.name} is not the one in the list", "restore it from a backup")
            return
        state = FileState.at(self.path)
        if sha256_of(self.path) != sha256:
            raise TriptychError(f"it does not hold {self.path} as that is now", _PACK_AGAIN)
        differences = properties_not_held(held, read_properties(self.path), pack)
        check_unchanged(self.path, state)
        if differences:
            warn(f"it has the bytes of {self.path}, but not its present {', '.join(differences)}")


def _drop_from_cache(path: Path) -> None:
    """Make the next read of the file at `path` come from the disk, whose damage the page cache would hide."""
    if path.is_file():
        with open_source(path) as stream:
            bypass_cache(stream.fileno())


def _check_members(pack: Pack, path: Path, expected: Sequence[Expected]) -> None:
    """Raise an error unless `pack`, at `path`, holds exactly the files that are `expected` of it.

    Each of `expected` is a source's file, or a hash from a checksum list, that the archive's bytes must match.
    """
    for file in expected:
        entry = pack.jpeg if file.is_separate_jpeg else pack.raw
        if entry is None or (pack.is_lossy and not file.is_separate_jpeg):
            raise TriptychError(f"it is lossy, so it does not hold {file.path} exactly", _PACK_AGAIN)
        file.check(entry.sha256, recorded_properties(entry), path)


def _check_pack(call: CodecCall, path: Path, expected: Sequence[Expected], originals: Originals, quick: bool) -> Result:
    """Verify the pack at `path` with the options in `call`. Fail on any damage, or if it lacks an `expected` file.

    Each of `expected` is a source's file, or a hash from a checksum list, that the archive's bytes must match.
    `originals` holds the raw and the JPEG that the user named, if any, and the folder in which to seek them otherwise.
    With `quick`, nothing is decoded, and only checksums and hashes are compared.
    """
    _drop_from_cache(path)
    data = read_pack_input(path)
    result = verify_pack(call, data, path, originals, quick)
    if result.facts["damage"]:
        raise TriptychError(
            f"it is damaged ({result.facts['damage']}), but can be mended", "run `rawmeta repair` on it"
        )
    _check_members(open_pack(data, max_pixels=call.max_pixels), path, expected)
    sources = [file for file in expected if file.listed_sha256 is None]
    compared = {"jpeg" if file.is_separate_jpeg else "raw": str(file.path) for file in sources}
    status = SAME_HASH if quick else IDENTICAL
    return Result(status if "raw" in compared else result.status, {**result.facts, **compared})


def _check_copy(copy: Path, expected: Sequence[Expected]) -> Result:
    """Check that the plain file `copy`, in the archive, is the file that is `expected`.

    Each of `expected` is a source's file, or a hash from a checksum list, that the archive's bytes must match. Return
    the verdict, or raise an error if one differs.
    """
    sha256 = sha256_of(copy)
    for file in expected:
        file.check(sha256, read_properties(copy))
    sources = [str(file.path) for file in expected if file.listed_sha256 is None]
    return Result(IDENTICAL, {"raw": sources[0]}) if sources else Result(AS_LISTED)


def _check_link(link: Path, copy: Path) -> Result:
    """Check that `copy`, in the archive, is a symbolic link with the same target as the source's `link`."""
    if not is_same_content(link, copy):
        raise TriptychError(f"it is not the same link as {link}", _PACK_AGAIN)
    return Result(IDENTICAL, {"raw": str(link)})


def _report_skipped(reason: str) -> Result:
    """Warn that a path of the source was skipped and so is not compared, and return the verdict "not checked".

    `reason` names, in the plural, the kind of file or folder that the listing of the source passed over.
    """
    warn(f"it is not checked, and may not be in the archive ({reason} are skipped)")
    return Result(NOT_CHECKED, {"reason": reason})


def _composed(path: str) -> str:
    """Return `path` in Unicode's composed form. macOS spells accents otherwise than other systems do."""
    return unicodedata.normalize("NFC", path)


class _Contents:
    """Finds the file of an archive that holds an original, and collects what is expected of each."""

    def __init__(self, archive: Path, tree: Tree, max_pixels: int) -> None:
        """Index `tree`, the whole listing of the folder `archive`. `max_pixels` limits the packs that are opened.

        The index finds the pack or the copy that holds each original, and collects the files that each must hold.
        """
        self._archive = archive
        self._max_pixels = max_pixels
        self._files = {path.relative_to(archive).as_posix(): path for path in tree.files}
        self._composed_files = {_composed(name): path for name, path in self._files.items()}
        self._packs_by_folder = defaultdict[str, list[Path]](list)
        for path in filter(has_pack_name, tree.files):
            self._packs_by_folder[_composed(path.parent.relative_to(archive).as_posix())].append(path)
        self._jpegs_by_folder: dict[str, dict[str, Path]] = {}
        #: What is expected of each pack, and of each plain copy.
        self.in_packs = defaultdict[Path, list[Expected]](list)
        self.in_copies = defaultdict[Path, list[Expected]](list)

    def _file(self, name: str) -> Path | None:
        """Return the archive's regular file at the relative path `name`, or None."""
        return self._files.get(name) or self._composed_files.get(_composed(name))

    def _pack_with_jpeg(self, name: PurePosixPath) -> Path | None:
        """Return the pack whose separate JPEG would be unpacked to the relative path `name`, or None."""
        folder = _composed(name.parent.as_posix())
        if folder not in self._jpegs_by_folder:
            self._jpegs_by_folder[folder] = {}
            for path in self._packs_by_folder[folder]:
                with suppress(TriptychError, OSError):  # That pack's own job reports it.
                    entry = open_pack(path, max_pixels=self._max_pixels).jpeg
                    self._jpegs_by_folder[folder] |= {_composed(entry.name): path} if entry else {}
        return self._jpegs_by_folder[folder].get(_composed(name.name))

    def expect(self, name: PurePosixPath, file: Expected) -> bool:
        """Note that `file` must be what the archive has for the relative path `name`. False if it has nothing.

        `file` is a source's file, or a hash from a checksum list. It is noted under the plain copy or the pack that
        holds that name, whose job will compare them.
        """
        copy = self._file(str(name))
        pack = self._file(f"{name}{PACK_SUFFIX}")
        if copy and not (pack and has_pack_name(copy)):
            self.in_copies[copy].append(file)
        elif pack:
            self.in_packs[pack].append(file)
        elif pack := self._pack_with_jpeg(name):
            self.in_packs[pack].append(dataclasses.replace(file, is_separate_jpeg=True))
        elif pack := self._file(f"{name}{LOSSY_MARK}{PACK_SUFFIX}"):
            self.in_packs[pack].append(file)
        return bool(copy or pack)


def _check_is_another_place(source: Path, archive: Path, files: Sequence[Path]) -> None:
    """Raise an error if `source`, or one of its `files`, is `archive` itself or its view. It would vouch for itself.

    `source` is the file or folder of originals that the user named with `--raw`, and `files` are paths under it.
    """
    remedy = "name the folder that was packed, or leave out --raw"
    real_archive = archive.resolve()
    places = [source.resolve(), *source.resolve().parents]
    if any(is_same_folder(place, archive) for place in places) or (source.is_file() and source.samefile(archive)):
        raise TriptychError("it is the archive itself, or lies within it", remedy, source)
    views = {
        device
        for device, behind in mounted_views().items()
        if behind.is_relative_to(real_archive) or real_archive.is_relative_to(behind)
    }
    for path in (source, *files) if views else ():
        if path.stat().st_dev in views:
            raise TriptychError("it is a mounted view of the archive itself", remedy, path)


def _expect_source(source: Path, archive: Path, archive_tree: Tree, contents: _Contents) -> list[Job]:
    """Note every file under `source` in the `contents` of `archive`, whose whole listing is `archive_tree`.

    Return the jobs for what is not a file of both: links, and whatever is missing or skipped. `source` is the folder
    that was packed. Here `contents` is an index of the archive, which collects the files that each pack or copy must
    hold, for later jobs to compare.
    """
    skipped_before = skipped_paths().keys()
    _check_is_another_place(source, archive, [])
    tree = walk(source, archive, whole=True)
    _check_is_another_place(source, archive, tree.folders)
    if not (tree.files or tree.links):
        raise TriptychError("it holds no file, so nothing was compared", "check that its disk is mounted", source)

    def missing(path: Path) -> Job:
        """Return a job that fails, saying that the source's `path` is not in the archive."""
        return failing_job(path, TriptychError("it is not in the archive", "run `rawmeta pack --all`"))

    def place_of(path: Path) -> Path:
        """Return the path in the archive that corresponds to `path` in the source."""
        return archive / path.relative_to(source)

    jobs = [missing(path) for path in tree.special_files]
    for path in tree.files:
        if not contents.expect(PurePosixPath(path.relative_to(source).as_posix()), Expected(path)):
            jobs.append(missing(path))
    links = set(archive_tree.links)
    for link in tree.links:
        copy = place_of(link)
        jobs.append(Job(copy, None, partial(_check_link, link, copy)) if copy in links else missing(link))
    folders = {_composed(str(folder)) for folder in archive_tree.folders}
    jobs += [missing(folder) for folder in tree.folders if _composed(str(place_of(folder))) not in folders]
    skipped = {path: reason for path, reason in skipped_paths().items() if path not in skipped_before}
    return jobs + [Job(path, None, partial(_report_skipped, reason)) for path, reason in sorted(skipped.items())]


def _expect_listed(listed: Sequence[Listed], archive: Path, contents: _Contents) -> list[Job]:
    """Note every `listed` file in the `contents` of `archive`, and return a failing job for each that is missing.

    Each of `listed` is a relative path and a SHA-256 from a checksum list. Here `contents` is an index of the archive,
    which collects the files that each pack or copy must hold, for later jobs to compare.
    """
    jobs = []
    for line in listed:
        file = Expected(archive / line.path, line.sha256)
        # A name may have backslashes or end with a space, so the list's own spelling is tried first.
        tidied = PurePosixPath(str(line.path).replace("\\", "/").rstrip())
        if not (contents.expect(line.path, file) or contents.expect(tidied, file)):
            error = TriptychError("it is in the list, but not in the archive", "restore it from a backup")
            jobs.append(failing_job(file.path, error))
    return jobs


def _sidecar_jobs(call: CodecCall, archive: Path, tree: Tree, quick: bool) -> list[Job]:
    """Return a job to verify each sidecar in `tree`, the listing of `archive`, with the options `call` and `quick`.

    `call` holds the decoder's options. With `quick`, nothing is decoded.
    """
    files = [path for path in tree.files if not path.name.startswith(APPLE_DOUBLE_PREFIX)]
    return [
        Job(pair.sidecar, None, partial(verify_sidecar, call, pair.sidecar, pair.jpeg, pair.raw, False, quick))
        for pair in find_sidecars(archive, files)
        if pair.sidecar
    ]


def _folder_jobs(call: CodecCall, archive: Path, source: Path | None, checksums: Path | None, quick: bool) -> list[Job]:
    """Return the jobs of `verify --strict` for the folder `archive`, with the decoder's options in `call`.

    `source` is the folder that was packed, and `checksums` a file of names and SHA-256 hashes. If either is given, the
    archive must hold all its files. With `quick`, nothing is decoded.
    """
    listed = read_checksum_list(checksums) if checksums else []
    tree = walk(archive, whole=True)
    contents = _Contents(archive, tree, call.max_pixels)
    jobs = _expect_listed(listed, archive, contents)
    jobs += _expect_source(source, archive, tree, contents) if source else _sidecar_jobs(call, archive, tree, quick)
    for pack in (path for path in tree.files if path in contents.in_packs or stands_for_original(path)):
        originals = Originals(None if source else pack.parent, raw=None, jpeg=None)
        jobs.append(Job(pack, None, partial(_check_pack, call, pack, contents.in_packs[pack], originals, quick)))
    jobs += [Job(copy, None, partial(_check_copy, copy, files)) for copy, files in contents.in_copies.items()]
    if not jobs:
        raise TriptychError("it holds no pack or sidecar, so nothing was checked", "check that it is mounted", archive)
    return jobs


def _single_pack_job(call: CodecCall, pack: Path, raw: Path | None, jpeg: Path | None, quick: bool) -> Job:
    """Return the job that checks one `pack`, against the file `raw` or its namesake in that folder, and any `jpeg`.

    `raw` is the original, or a folder in which it has the pack's name without `.rwm`, or None. `jpeg` is the JPEG that
    was packed with it. `call` holds the decoder's options. With `quick`, nothing is decoded.
    """
    if raw and raw.is_dir():
        raw = raw / pack.stem.removesuffix(LOSSY_MARK)
    if raw and not raw.exists():
        raise TriptychError("there is no such file, so nothing was compared", "check the path", raw)
    if raw:
        _check_is_another_place(raw, pack, [])
    expected = [Expected(path, is_separate_jpeg=path is jpeg) for path in (raw, jpeg) if path]
    originals = Originals(None if raw else pack.parent, raw=None, jpeg=None)
    return Job(pack, None, partial(_check_pack, call, pack, expected, originals, quick))


def plan_strict_checks(
    call: CodecCall, paths: Sequence[Path], quick: bool, jpeg: Path | None, raw: Path | None, checksums: Path | None
) -> Plan:
    """Plan the strict checks of the archives or packs at `paths`, with the decoder's options in `call`.

    `raw` is the folder that was packed, or a single pack's original, and `jpeg` that pack's JPEG. `checksums` is a list
    of hashes. With `quick`, nothing is decoded, and originals are compared with the hashes that their packs record. A
    strict check fails even on repairable damage, and on any file of `raw` or of the list that the archive lacks.
    """
    check_named_originals(raw, jpeg)
    jobs = []
    for path in paths:
        if path.is_dir():
            jobs += _folder_jobs(call, path, raw, checksums, quick)
        elif checksums:
            raise TriptychError("it is not a folder", "name the archive that the list belongs to", path)
        elif is_pack(path) or path == PIPE:
            jobs.append(_single_pack_job(call, path, raw, jpeg, quick))
        elif raw or not path.exists():
            cause = "it is not a pack, so it holds no file exactly" if path.exists() else "there is no such archive"
            raise TriptychError(cause, "name a pack, or a folder of them", path)
        else:
            jobs += plan_rawmeta_checks(call, [path], quick, jpeg, raw=None).jobs
    return Plan(jobs)
