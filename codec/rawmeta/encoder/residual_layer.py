"""Setting the residual layer up for one photograph."""

import dataclasses

from ...common.rate_control import MIN_EFFORT
from ..bitstream.companding import Companding, SquareRootLaw
from ..bitstream.mosaic import Sensor
from ..bitstream.residual import ResidualLayer
from ..bitstream.residual_network import IntegerResidualNetwork
from ..bitstream.value_map import Outliers
from .guided_mosaic import GuidedMosaic
from .head_fit import fit_heads
from .hidden_fit import fit_hidden
from .noise import NoiseEstimate
from .value_map import ValueMaps, replace_outliers
from .versions import coding_tools_of


def build_residual_layer(
    network: IntegerResidualNetwork, sensor: Sensor, step: SquareRootLaw, noise: NoiseEstimate, maps: ValueMaps
) -> ResidualLayer:
    """Build a residual layer that uses `network` as it was trained, without adapting it to the photograph.

    `step` gives the quantiser step at each level of light, or is `LOSSLESS`. `maps` say which sample values occur.
    `sensor` describes the raw's samples, and `noise` is the estimate of their noise at each level of light.
    """
    profile = noise.profile if coding_tools_of(network).noise_profile else None
    companding = Companding(sensor, step, noise.scaled_law(), maps.shared, profile)
    return ResidualLayer(network, companding, plane_maps=maps.by_plane, outliers=maps.outliers)


def adapt_layer(layer: ResidualLayer, picture: GuidedMosaic, effort: int) -> ResidualLayer:
    """Return `layer` with those changes to its network's weights that pay for their bytes on `picture`.

    `layer` must have no such changes yet. The lowest `effort` makes none.
    """
    if effort == MIN_EFFORT:
        return layer
    layer = dataclasses.replace(layer, hidden_fits=fit_hidden(layer, picture, effort))
    return dataclasses.replace(layer, head_fits=fit_heads(layer, picture, effort))


def remove_outliers(picture: GuidedMosaic, outliers: Outliers | None) -> GuidedMosaic:
    """Return `picture` as the residual layer codes it: with the rare values in `outliers` replaced by common ones."""
    return dataclasses.replace(picture, mosaic=replace_outliers(picture.mosaic, outliers))
