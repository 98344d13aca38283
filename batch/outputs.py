"""Where a job writes, and the rules by which `-f` never costs an original."""

import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from ..base.errors import TriptychError
from ..base.output import Dated, check_free, open_output
from ..formats.container import Container, codec_at, open_source, read_container, read_source
from .dry_run import make_folder, rehearsing, stop_if_rehearsing
from .folders import Tree

#: Stands for stdin or stdout.
PIPE = Path("-")
_ORIGIN_BYTES = 8
_NO_LIMIT = 1 << 64


def open_input(path: Path) -> BinaryIO | nullcontext[BinaryIO]:
    return nullcontext(sys.stdin.buffer) if path == PIPE else open_source(path)


def read_input(path: Path) -> bytes:
    with open_input(path) as stream:
        return stream.read()


def origin_of(*parts: object) -> bytes:
    """A short hash of the sources' bytes and the settings."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(hashlib.sha256(part if isinstance(part, bytes) else repr(part).encode()).digest())
    return digest.digest()[:_ORIGIN_BYTES]


@dataclass(frozen=True)
class Output:
    path: Path
    force: bool = False
    #: In a batch, folders are made as needed, and outputs say what they were made from.
    in_batch: bool = False
    #: Whether the user named it, and it is no file of a batch's source folder. Only then may a decoder replace it.
    named: bool = True

    @property
    def exists(self) -> bool:
        return self.path != PIPE and os.path.lexists(self.path)

    def _is_finished(self, check: Callable[[], bool]) -> bool:
        try:
            return self.in_batch and self.path.is_file() and check()
        except TriptychError:
            return False

    def is_coded_from(self, codec: str, is_ours: Callable[[Container], bool]) -> bool:
        return self._is_finished(lambda: is_ours(read_container(self.path, codec, _NO_LIMIT)))

    def is_decoded_from(self, origin: bytes) -> bool:
        def check() -> bool:
            from ..formats.provenance import has_seal

            return has_seal(read_source(self.path), origin)

        return self._is_finished(check)

    def refuse(self, cause: str, remedy: str = "name another output") -> TriptychError:
        return TriptychError(f"{cause}, and is not replaced even with -f", remedy, self.path)

    def _check(self, *sources: Path) -> None:
        if self.path == PIPE:
            if sys.stdout.isatty():
                raise TriptychError("binary data is not written to a terminal", "redirect it, or name a file")
            return stop_if_rehearsing()
        if self.path.exists() and any(source.exists() and source.samefile(self.path) for source in sources):
            raise self.refuse("it is the source")
        if self.in_batch:
            make_folder(self.path.parent)
            if self.exists and not self.force:
                cause = "it exists, but is damaged or was made from another source or with other settings"
                raise TriptychError(cause, "move it away, or pass -f to replace it", self.path)
        if not (rehearsing() and self.in_batch) or self.path.parent.exists():
            check_free(self.path, self.force)
        return stop_if_rehearsing(output=str(self.path), replaces=self.exists)

    def check_for_encoder(self, codec: str, source: Path) -> None:
        if self.exists and self.path.is_file() and codec_at(self.path) != codec:
            raise self.refuse(f"it exists, is no {codec} file")
        self._check(source)

    def check_for_decoder(self, *sources: Path) -> None:
        if self.exists and not self.named:
            raise self.refuse("it exists, may be an original")
        self._check(*sources)

    @contextmanager
    def open(self, source: Dated) -> Iterator[BinaryIO]:
        """The file takes the date of `source`."""
        stop_if_rehearsing(output=str(self.path), replaces=self.exists)
        if self.path == PIPE:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
            return
        with open_output(self.path, self.force, None if source == PIPE else source) as stream:
            yield stream

    def write(self, data: bytes, source: Dated) -> None:
        try:
            with self.open(source) as stream:
                stream.write(data)
        except TriptychError:
            # A worker that was given up for lost may have finished the same job meanwhile.
            if not self._is_finished(lambda: read_source(self.path) == data):
                raise


def single_output(source: Path, destination: Path | None, suffix: str, force: bool) -> Output:
    """A missing destination, or a folder, stands for the source's name with `suffix`."""
    if source == PIPE:
        return Output(destination or PIPE, force)
    if destination is not None and not (destination != PIPE and destination.is_dir()):
        return Output(destination, force)
    return Output((destination or source.parent) / (source.stem + suffix), force, named=False)


def batch_output(path: Path, sources: Tree, force: bool) -> Output:
    return Output(path, force, in_batch=True, named=not sources.holds(path))
