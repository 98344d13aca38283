"""What differs between the versions of the residual layer. The checkpoint chooses one, and the sidecar shares it."""

from dataclasses import dataclass

from ....models.rawmeta.settings import ResidualSettings
from ...entropy import table_sets
from .context import TileContext, TileContextV2


@dataclass(frozen=True)
class ResidualVersion:
    """The parts that make up one version of the residual layer."""

    #: The version in the header of a sidecar.
    number: int
    #: The name of the table set with which the tiles are entropy-coded.
    table_set: str
    #: The context model.
    context: type[TileContext]
    #: Whether the layer's chunk also has a noise profile, a value map for each plane, outliers and hidden fits.
    has_extended_chunk: bool


V1 = ResidualVersion(1, table_sets.LOGISTIC, TileContext, has_extended_chunk=False)
V2 = ResidualVersion(2, table_sets.NEAR_GAUSSIAN, TileContextV2, has_extended_chunk=True)


def residual_version(settings: ResidualSettings) -> ResidualVersion:
    """Return the version of the residual layer that a network with these settings was trained for."""
    return V2 if settings.version == 2 else V1
