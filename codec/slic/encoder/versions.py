"""The parts of the encoder that differ between versions of the format. `bitstream/versions.py` has the decoder's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ....models.slic.settings import BranchSettings
from ...common.layers import Weights
from ..bitstream.dequantiser import Symbols
from ..bitstream.network import BRANCHES, Network
from ..bitstream.setting import Setting
from ..bitstream.versions import V1, V3
from .analysis import Analysis
from .hyper_analysis import HyperAnalysis
from .quantiser import ScalarQuantiser, TrellisQuantiser

if TYPE_CHECKING:
    from ..torch_model import TorchModel

#: Takes every branch's latent, the file's quality and tune, and the weight of rate, and returns one branch's symbols.
Quantiser = Callable[[Sequence[np.ndarray], Setting, float], np.ndarray]
#: Takes the torch model, the pixels, their symbols, the quality and tune, and the effort, and returns better symbols.
Refiner = Callable[["TorchModel", np.ndarray, Symbols, Setting, int], Symbols]


@dataclass(frozen=True)
class EncoderVersion:
    """The parts that the encoder uses for one version of the format."""

    #: Makes a branch's quantiser from the branch's weights, its settings and its number of planes.
    quantiser: Callable[[Weights, BranchSettings, int], Quantiser]
    #: Imports the search of the higher efforts. It needs torch, which the default effort must not load.
    import_refiner: Callable[[], Refiner]


def _import_scalar_refiner() -> Refiner:
    """Import and return the function that improves scalar-quantised symbols at higher efforts."""
    from .refine import refine_scalar

    return refine_scalar


def _import_trellis_refiner() -> Refiner:
    """Import and return the function that improves trellis-coded symbols at higher efforts."""
    from .refine_trellis import refine_trellis

    return refine_trellis


#: The versions that are written. Version 2 is only read, since its checkpoints now write version 3.
ENCODER_VERSIONS = {
    V1: EncoderVersion(quantiser=ScalarQuantiser, import_refiner=_import_scalar_refiner),
    V3: EncoderVersion(quantiser=TrellisQuantiser, import_refiner=_import_trellis_refiner),
}


@dataclass(frozen=True)
class BranchEncoder:
    """The three steps from one branch's planes to what its streams hold."""

    analysis: Analysis
    quantise: Quantiser
    hyper_analysis: HyperAnalysis


@lru_cache(maxsize=2)
def load_branch_encoders(network: Network) -> list[BranchEncoder]:
    """Load luma's and chroma's encoder networks from the checkpoint whose decoder networks are `network`."""
    version = ENCODER_VERSIONS[network.version]
    weights = Weights(network.checkpoint.tensors)
    return [
        BranchEncoder(
            quantise=version.quantiser(weights / name, settings, plane_count),
            analysis=Analysis(weights, name, settings, plane_count),
            hyper_analysis=HyperAnalysis(weights / name / "entropy", settings, plane_count),
        )
        for (name, plane_count), settings in zip(BRANCHES, network.settings.branches, strict=True)
    ]
