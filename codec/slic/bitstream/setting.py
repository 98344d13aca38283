"""A file's quality and tune, on which all of slic's networks are conditioned."""

from dataclasses import dataclass

import numpy as np

from ....formats.container import Chunk, Container
from ....formats.distribution import ONE
from ....formats.fields import FieldReader, varint
from ....formats.slic_constants import TUNES
from ...common.chunks import SLIC_MAX_LEVEL, SLIC_QUALITY
from ...common.rate_control import MAX_QUALITY

_FIRST_VERSION_WITH_TUNES = 2
_FIRST_VERSION_WITH_TILE_ROWS = 3
#: The least limit on its tiles' rows that a file may state. Lower tiles would be slow to decode.
MIN_TILE_ROWS = 8


@dataclass(frozen=True)
class Setting:
    """The quality and the tune at which a picture is coded."""

    #: The quality as a file stores it, from 0 to `SLIC_MAX_LEVEL`.
    level: int
    #: An index into `TUNES`. It is always 0 in version 1.
    tune: int = 0

    @classmethod
    def from_quality(cls, quality: float, tune: int = 0) -> "Setting":
        """Return the nearest setting to a user's `quality`, from 0 to 100. `tune` is an index into `TUNES`."""
        return cls(round(quality / MAX_QUALITY * SLIC_MAX_LEVEL), tune)

    @property
    def quality(self) -> float:
        """The quality as the networks take it, from -1 to 1."""
        return self.level / ONE - 1

    @property
    def integer_conditions(self) -> np.ndarray:
        """The integer networks' three inputs, in fixed point: the quality from -1 to 1, the tune, and their product."""
        quality = self.level - ONE
        return np.array([quality, self.tune * ONE, quality * self.tune])

    @property
    def conditions(self) -> np.ndarray:
        """The float networks' three inputs: the quality from -1 to 1, the tune, and their product."""
        return (self.integer_conditions / ONE).astype(np.float32)


def setting_chunk(setting: Setting, version: int, tile_rows: int) -> Chunk:
    """Return the chunk that stores a file's quality, and its tune and `tile_rows` if its `version` stores those."""
    fields = [setting.level]
    if version >= _FIRST_VERSION_WITH_TUNES:
        fields.append(setting.tune)
    if version >= _FIRST_VERSION_WITH_TILE_ROWS:
        fields.append(tile_rows)
    return Chunk(SLIC_QUALITY, varint(*fields))


def _read_setting_fields(fields: FieldReader, version: int) -> Setting:
    """Read the quality, and the tune if this format `version` has one, from the start of their chunk's `fields`."""
    level = fields.varint(SLIC_MAX_LEVEL)
    if version < _FIRST_VERSION_WITH_TUNES:
        return Setting(level)
    return Setting(level, fields.varint(len(TUNES) - 1))


def read_setting(container: Container) -> Setting:
    """Read the quality and the tune of a parsed slic file. This needs no checkpoint."""
    return _read_setting_fields(FieldReader(container.one(SLIC_QUALITY)), container.header.version)


def read_tile_rows(container: Container, limit: int) -> int:
    """Return the most rows of latent positions in a parsed slic file's tiles: its version's `limit`, or its own."""
    version = container.header.version
    if version < _FIRST_VERSION_WITH_TILE_ROWS:
        return limit
    fields = FieldReader(container.one(SLIC_QUALITY))
    _read_setting_fields(fields, version)
    return fields.varint(limit, low=MIN_TILE_ROWS)
