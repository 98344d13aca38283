"""A codec with its options, and the origin hash by which a batch recognises the outputs that it has finished.

An origin hash covers the bytes of the sources, the options and the checkpoint. Outputs store it, and a later run skips
those whose hash is the one that it would store itself. So the hash of a given call must never change.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import checkpoints
from ..codec.common.weights import find_checkpoint
from ..formats.container import ORIGIN, Container
from .outputs import Output

_ORIGIN_BYTES = 8
#: Options that change where or whether the work is done, but not what is asked for.
_UNHASHED_OPTIONS = ("checkpoint", "device", "max_pixels")
#: Options that release 1.0.0 lacked. They are hashed only where given, so that its outputs keep their hashes.
_OPTIONS_HASHED_IF_GIVEN = ("tune", "parity")


def hash_parts(*parts: object) -> bytes:
    """Hash `parts` into an origin hash of 8 bytes. A part that is not `bytes` is hashed by its `repr`."""
    digest = hashlib.sha256()
    for part in parts:
        data = part if isinstance(part, bytes) else repr(part).encode()
        digest.update(hashlib.sha256(data).digest())
    return digest.digest()[:_ORIGIN_BYTES]


@dataclass(frozen=True)
class CodecCall:
    """A codec's name, with the keyword arguments for its encoder or decoder."""

    #: `rawmeta`, `slic` or `smoe`. Holding only the name means that the codec is not imported until there is work.
    codec: str
    options: Mapping[str, Any]

    @property
    def max_pixels(self) -> int:
        """The largest picture that may be read, in pixels."""
        return self.options["max_pixels"]

    def _hashed_options(self) -> list[tuple[str, Any]]:
        """Return the (name, value) pairs of the options that go into an origin hash, sorted by name."""
        not_given = [name for name in _OPTIONS_HASHED_IF_GIVEN if self.options.get(name) is None]
        ignored = {*_UNHASHED_OPTIONS, *not_given}
        return sorted((name, value) for name, value in self.options.items() if name not in ignored)

    def encoding_origin(self, output: Output, *sources: bytes, default_checkpoint: Path | None = None) -> bytes:
        """Return the origin hash to store in `output`, when it is encoded from the bytes in `sources`.

        The hash covers the sources, the options and the checkpoint. It is empty unless `output` belongs to a batch.
        `default_checkpoint` is used in place of the shipped default, if the options name no checkpoint. `output` is the
        path to write, with the rules on replacing a file there.
        """
        if not output.in_batch:
            return b""
        weights = find_checkpoint(self.codec, self.options.get("checkpoint") or default_checkpoint)
        return hash_parts(*sources, self._hashed_options(), (weights.hash, weights.steps))

    def decoding_origin(self, output: Output, *sources: bytes) -> bytes:
        """Return the origin hash to store in `output`, when it is decoded from the bytes in `sources`.

        It is empty unless `output` belongs to a batch. No checkpoint is hashed, since a coded file names its own.
        """
        if not output.in_batch:
            return b""
        return hash_parts(*sources, self._hashed_options(), None)

    def has_encoded(self, existing: Container, output: Output, *sources: bytes) -> bool:
        """Return whether `existing`, the coded file now at `output`, was made from `sources` with these options.

        `sources` are the bytes of the files that it would be encoded from. The origin hash in `existing` is compared
        with theirs.
        """
        return self.made_with(existing.optional(ORIGIN), output, *sources)

    def made_with(self, stored_origin: bytes | None, output: Output, *sources: bytes) -> bool:
        """Return whether `stored_origin`, from the file now at `output`, is the hash of `sources` and these options.

        The default checkpoints of earlier releases count too: a new default is no reason to encode a folder again.
        """
        if not stored_origin:
            return False
        earlier_defaults = [
            entry.path for entry in checkpoints.registry() if entry.codec == self.codec and entry.role == "retired"
        ]
        return any(
            stored_origin == self.encoding_origin(output, *sources, default_checkpoint=default)
            for default in (None, *earlier_defaults)
        )
