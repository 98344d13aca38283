"""Where a job reads and writes, and the rules that keep `-f` from ever replacing an original."""

import errno
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from ..base.errors import TriptychError
from ..base.output import PropertySource, check_output_path, open_output
from ..formats.container import Container, codec_at, open_source, read_container, read_source
from .dry_run import is_dry_run, make_folder, stop_if_dry_run
from .folders import Tree

#: The path that stands for stdin or stdout.
PIPE = Path("-")
_NO_PIXEL_LIMIT = 1 << 64


def is_folder(path: Path) -> bool:
    """Return whether `path` is an existing folder. `-` always means a pipe, even if a folder has that name."""
    return path != PIPE and path.is_dir()


def open_input(path: Path) -> BinaryIO | nullcontext[BinaryIO]:
    """Open a file, or stdin for `-`, for use in a `with` statement. Stdin is left open afterwards."""
    return nullcontext(sys.stdin.buffer) if path == PIPE else open_source(path)


def read_input(path: Path) -> bytes:
    """Read the whole of a file, or of stdin for `-`."""
    with open_input(path) as stream:
        return stream.read()


@contextmanager
def _stdout() -> Iterator[BinaryIO]:
    """Yield the binary standard output, and flush it afterwards. If its disk is full, the error says so."""
    try:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        cause = f"cannot write to it ({error.strerror})"
        raise TriptychError(cause, "make room where it is redirected to", "standard output") from error


@dataclass(frozen=True)
class Output:
    """A file that a job will write, or stdout, with what decides whether an existing file may be replaced."""

    path: Path
    #: Whether the user passed `-f`.
    force: bool = False
    #: In a batch, folders are made as needed, and outputs store a hash of what they were made from.
    in_batch: bool = False
    #: Whether a file at this path could be an original: the name is a default, or lies in a batch's source folder.
    #: A decoder never replaces such a file.
    may_be_original: bool = False

    @property
    def exists(self) -> bool:
        """Whether anything has this path already, even a broken link. It is false for stdout."""
        return self.path != PIPE and os.path.lexists(self.path)

    @property
    def is_existing_file(self) -> bool:
        """Whether a regular file, or a link to one, has this path already. It is false for stdout."""
        return self.exists and self.path.is_file()

    def require_suffix(self, suffixes: tuple[str, ...], reason: str) -> None:
        """Raise an error that gives `reason`, unless this is stdout or its name has one of the lowercase `suffixes`."""
        if self.path != PIPE and self.path.suffix.lower() not in suffixes:
            raise TriptychError(reason, f"end the name with {suffixes[0]}", self.path)

    def _is_finished(self, has_right_content: Callable[[], bool]) -> bool:
        """Return whether this is a batch's output that exists already and passes the check `has_right_content`.

        A file that the check cannot read counts as not finished.
        """
        try:
            return self.in_batch and self.path.is_file() and has_right_content()
        except TriptychError:
            return False

    def is_finished_encoding(self, codec: str, has_right_origin: Callable[[Container], bool]) -> bool:
        """Return whether a batch can skip this output, as an intact file of `codec` is there from an earlier run.

        `has_right_origin` gets the parsed file, and says whether it was made from the same source and options.
        """
        return self._is_finished(lambda: has_right_origin(read_container(self.path, codec, _NO_PIXEL_LIMIT)))

    def is_finished_decoding(self, origin: bytes) -> bool:
        """Return whether a batch can skip this output, as a PNG or DNG is there that is sealed with `origin`.

        `origin` is the hash of the coded source and the options. A seal is a hash of that origin and all the file's
        other bytes.
        """

        def has_right_seal() -> bool:
            from ..formats.provenance import has_seal

            return has_seal(read_source(self.path), origin)

        return self._is_finished(has_right_seal)

    def refusal(self, cause: str, remedy: str = "name another output") -> TriptychError:
        """Return the error for an existing file that even `-f` must not replace. `cause` says why it must not."""
        return TriptychError(f"{cause}, so it is not replaced even with -f", remedy, self.path)

    def _check_writable(self, *sources: Path) -> None:
        """Raise an error if this output cannot be written, is one of `sources`, or exists and `-f` was not given.

        In a batch, this also creates the output's folder. A dry run ends here.
        """
        if self.path == PIPE:
            if sys.stdout.isatty():
                raise TriptychError("binary data is not written to a terminal", "redirect it, or name a file")
            stop_if_dry_run()
            return
        if self.path.exists() and any(source.exists() and source.samefile(self.path) for source in sources):
            raise self.refusal("it is the source")
        if self.in_batch:
            make_folder(self.path.parent, like=sources[0].parent if sources else None)
            if self.exists and not self.force:
                cause = "it exists, but is damaged or was made from another source or with other settings"
                raise TriptychError(cause, "move it away, or pass -f to replace it", self.path)
        folder_is_yet_to_be_made = is_dry_run() and self.in_batch and not self.path.parent.exists()
        if not folder_is_yet_to_be_made:
            check_output_path(self.path, self.force)
        stop_if_dry_run(output=str(self.path), replaces=self.exists)

    def check_for_encoder(self, codec: str, source: Path) -> None:
        """Raise an error unless an encoder may write here. It replaces only a file of its `codec`, never `source`."""
        if self.is_existing_file and codec_at(self.path) != codec:
            raise self.refusal(f"it exists and is not a {codec} file")
        self._check_writable(source)

    def check_for_pack(self, source: Path) -> None:
        """Raise an error unless a pack of `source` may be written here. The caller has judged any existing file.

        That is, it has decided that whatever is at this output's path may be replaced if `-f` was given.
        """
        self._check_writable(source)

    def check_for_decoder(self, *sources: Path) -> None:
        """Raise an error unless a decoder may write here. It may replace neither `sources` nor a possible original.

        An existing file may be an original if its name is a default one, or it lies in a batch's source folder.
        """
        if self.exists and self.may_be_original:
            raise self.refusal("it exists and may be an original")
        self._check_writable(*sources)

    @contextmanager
    def open(self, like: PropertySource) -> Iterator[BinaryIO]:
        """Open this output for writing. A file gets its name only when the block ends without an error.

        `like` gives the file's time and permissions. It is usually the path of the source.
        """
        stop_if_dry_run(output=str(self.path), replaces=self.exists)
        if self.path == PIPE:
            with _stdout() as stream:
                yield stream
            return
        with open_output(self.path, self.force, None if like == PIPE else like) as stream:
            yield stream

    def write(self, data: bytes, like: PropertySource) -> None:
        """Write `data` as the whole output. It takes its time and permissions from `like`."""
        try:
            with self.open(like) as stream:
                stream.write(data)
        except TriptychError as error:
            # A worker that was given up for lost may have finished the same job meanwhile.
            disk_has_failed = isinstance(error.__cause__, OSError)
            if disk_has_failed or not self._is_finished(lambda: read_source(self.path) == data):
                raise


def single_output(source: Path, destination: Path | None, suffix: str, force: bool) -> Output:
    """Choose the output of a command that was given one file, `source`, and perhaps a `destination`.

    Without a destination, or with a folder, the name is the source's with `suffix`. Stdin's default is stdout.
    `force` is the `-f` flag.
    """
    if source == PIPE:
        return Output(destination or PIPE, force)
    if destination is not None and not is_folder(destination):
        return Output(destination, force)
    folder = destination or source.parent
    return Output(folder / (source.stem + suffix), force, may_be_original=True)


def batch_output(path: Path, source_tree: Tree, force: bool) -> Output:
    """Make the output at `path` for a job in a batch. One within `source_tree` is marked as a possible original.

    `source_tree` is the listing of the batch's source folder. `force` is the `-f` flag, which lets an existing output
    be replaced.
    """
    return Output(path, force, in_batch=True, may_be_original=source_tree.contains(path))
