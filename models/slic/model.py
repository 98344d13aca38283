"""The choice of the torch model for each version of slic's format."""

from .model_v1 import SlicModelV1
from .model_v2 import SlicModelV2
from .settings import SlicSettings

#: Every model has `condition_count`, `analyse_branch`, `synthesise_branch`, `synthesise` and `checkpoint`.
AnySlicModel = SlicModelV1 | SlicModelV2

_MODEL_BY_VERSION: dict[int, type[SlicModelV1] | type[SlicModelV2]] = {1: SlicModelV1, 2: SlicModelV2}


def new_model(settings: SlicSettings) -> AnySlicModel:
    """Return an untrained model with the sizes in `settings`, for the format version that they imply."""
    return _MODEL_BY_VERSION[settings.version](settings)
