"""Setting the residual layer up for one photograph."""

import dataclasses

from ..bitstream.companding import Companding, SquareRootLaw
from ..bitstream.mosaic import Sensor
from ..bitstream.residual import ResidualLayer
from ..bitstream.residual_network import IntegerResidualNetwork
from .noise import Noise
from .scene import Scene
from .value_map import ValueMaps


def plain_layer(
    network: IntegerResidualNetwork, sensor: Sensor, step: SquareRootLaw, noise: Noise, maps: ValueMaps
) -> ResidualLayer:
    """With the network as it was trained."""
    companding = Companding(sensor, step, noise.law(), maps.shared, noise.profile if network.settings.wide else None)
    return ResidualLayer(network, companding, plane_maps=maps.by_plane, outliers=maps.outliers)


def without_outliers(scene: Scene, maps: ValueMaps) -> Scene:
    return dataclasses.replace(scene, mosaic=maps.without_outliers(scene.mosaic))
