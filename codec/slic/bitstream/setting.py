"""What a file tells the networks beside its symbols."""

from dataclasses import dataclass

import numpy as np

from ....formats.container import Container
from ....formats.distribution import ONE
from ....formats.fields import FieldReader
from ....formats.slic_constants import TUNES
from ...common.chunks import SLIC_MAX_LEVEL, SLIC_QUALITY
from ...common.rate_control import MAX_QUALITY


@dataclass(frozen=True)
class Setting:
    #: The user's quality as a file holds it.
    level: int
    #: A place in `TUNES`; 0 for a model without tunes.
    tune: int = 0

    @classmethod
    def of(cls, quality: float, tune: int = 0) -> "Setting":
        return cls(round(quality / MAX_QUALITY * SLIC_MAX_LEVEL), tune)

    @property
    def quality(self) -> float:
        """As the networks take it, from -1 to 1."""
        return self.level / ONE - 1

    @property
    def exact_conditions(self) -> np.ndarray:
        """The quality, the tune and their product, as activations."""
        return np.array([self.level - ONE, self.tune * ONE, (self.level - ONE) * self.tune])

    @property
    def conditions(self) -> np.ndarray:
        return (self.exact_conditions / ONE).astype(np.float32)


def read_setting(container: Container) -> Setting:
    fields = FieldReader(container.one(SLIC_QUALITY))
    return Setting(fields.number(SLIC_MAX_LEVEL), fields.number(len(TUNES) - 1) if container.header.version > 1 else 0)
