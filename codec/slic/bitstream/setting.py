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


def setting_chunk(setting: Setting, with_tune: bool) -> Chunk:
    """Return the chunk that stores a file's quality, and also its tune if the format version has tunes."""
    payload = varint(setting.level, setting.tune) if with_tune else varint(setting.level)
    return Chunk(SLIC_QUALITY, payload)


def read_setting(container: Container) -> Setting:
    """Read the quality and the tune of a parsed slic file. This needs no checkpoint."""
    fields = FieldReader(container.one(SLIC_QUALITY))
    level = fields.varint(SLIC_MAX_LEVEL)
    if container.header.version < _FIRST_VERSION_WITH_TUNES:
        return Setting(level)
    return Setting(level, fields.varint(len(TUNES) - 1))
