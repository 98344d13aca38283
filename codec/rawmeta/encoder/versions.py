"""What each version of the format lets the residual layer's encoder use."""

from dataclasses import dataclass

from ..bitstream.residual_network import IntegerResidualNetwork
from .likelihood import Distribution, logistic, near_gaussian


@dataclass(frozen=True)
class CodingTools:
    """The parts of the residual layer that differ between versions of the format."""

    #: The distribution that samples are coded with.
    distribution: Distribution
    #: Whether a file can hold the noise as it was measured, as well as its law.
    noise_profile: bool
    #: Whether it can hold a value map for each plane, and outliers.
    plane_maps_and_outliers: bool
    #: Whether it can hold changes to the network's hidden layers.
    hidden_fits: bool


_TOOLS_BY_VERSION = {
    1: CodingTools(logistic, noise_profile=False, plane_maps_and_outliers=False, hidden_fits=False),
    2: CodingTools(near_gaussian, noise_profile=True, plane_maps_and_outliers=True, hidden_fits=True),
}


def coding_tools_of(network: IntegerResidualNetwork) -> CodingTools:
    """Return what the encoder may use in the version of the format that the residual `network` writes."""
    return _TOOLS_BY_VERSION[network.settings.version]
