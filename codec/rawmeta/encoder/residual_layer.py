"""Setting the residual layer up for one photograph."""

import dataclasses

from ...common.rate_control import MIN_EFFORT
from ..bitstream.companding import Companding, SquareRootLaw
from ..bitstream.mosaic import Sensor
from ..bitstream.residual import ResidualLayer
from ..bitstream.residual_network import IntegerResidualNetwork
from ..bitstream.value_map import Outliers
from .head_fit import fit_heads
from .hidden_fit import fit_hidden
from .noise import Noise
from .scene import Scene
from .value_map import ValueMaps


def plain_layer(
    network: IntegerResidualNetwork, sensor: Sensor, step: SquareRootLaw, noise: Noise, maps: ValueMaps
) -> ResidualLayer:
    """With the network as it was trained."""
    companding = Companding(sensor, step, noise.law(), maps.shared, noise.profile if network.settings.wide else None)
    return ResidualLayer(network, companding, plane_maps=maps.by_plane, outliers=maps.outliers)


def adapted(layer: ResidualLayer, scene: Scene, effort: int) -> ResidualLayer:
    """A plain layer, with the changes to its network that pay for this scene."""
    if effort == MIN_EFFORT:
        return layer
    layer = dataclasses.replace(layer, hidden_fits=fit_hidden(layer, scene, effort))
    return dataclasses.replace(layer, head_fits=fit_heads(layer, scene, effort))


def without_outliers(scene: Scene, outliers: Outliers | None) -> Scene:
    """As the layer codes it."""
    if outliers is None:
        return scene
    Outliers(outliers.places, -outliers.changes).restore(common := scene.mosaic.copy())
    return dataclasses.replace(scene, mosaic=common)
