"""The fixed numbers of SSIMULACRA 2 (Sneyers 2023), which its torch version shares with slic's encoder."""

from typing import Any

#: The smallest side that a picture, or one of its scales, may have.
MIN_SIDE = 8
SCALES = 6
#: The deviation and the radius of the Gaussian window, in pixels.
SIGMA = 1.5
RADIUS = 5
CONTRAST_FLOOR = 0.03**2
#: From linear RGB to the responses of the eye's three cones, as JPEG XL models them.
OPSIN = ((0.30, 0.622, 0.078), (0.23, 0.692, 0.078), (0.24342269, 0.20476744, 0.55180987))
OPSIN_BIAS = 0.0037930733
#: From the cube roots of the opsin responses to X, Y and B - Y, and the offsets that make those positive.
TO_XYB = ((7.0, -7.0, 0.0), (0.5, 0.5, 0.0), (-0.5, -0.5, 1.0))
XYB_OFFSETS = (0.42, 0.01, 0.55)
# A row for each plane and scale: the weights of the three maps' means, and then of their 4-norms.
# fmt: off
WEIGHTS = (
    (0, 0.0007376607, 0, 0, 0.0007793482, 0),
    (0, 0.0004371156, 0, 1.104173, 0.0006628483, 0.0001523163),
    (0, 0.001640644, 0, 1.842246, 11.44117, 0),
    (0.0007989109, 0.0001768164, 0, 1.878759, 10.94907, 0),
    (0.0007289347, 0.9677937, 0, 0.0001400342, 0.9981767, 0.0003194976),
    (0.0004550992, 0, 0, 0.001364877, 0, 0),
    (0, 0, 0, 7.46689, 0, 17.44583),
    (0.0006235602, 0, 0, 6.683678, 0.0003772441, 1.02789),
    (225.2052, 0, 0, 19.21324, 0.001140152, 0.001237756),
    (176.3932, 0, 0, 24.43301, 0.285208, 0.0004485437),
    (0, 0, 0, 34.77906, 44.83563, 0),
    (0, 0, 0, 0, 0, 0),
    (0, 0.0008680557, 0, 0, 0, 0),
    (0, 0.0005313192, 0, 0.0001653381, 0, 0),
    (0, 0, 0, 0.0004179172, 0.001729083, 0),
    (0.002082701, 0, 0, 8.826983, 23.19243, 0),
    (95.10805, 0.9863978, 0.9834383, 0.001228641, 171.2667, 0.9807859),
    (0, 0, 0, 0.0005130065, 0, 0.0001085406),
)
# fmt: on

_LEAST_ERROR = 1e-32


def score_of(weighted_error: Any) -> Any:
    """Turn the weighted sum of the error norms, a numpy number or a tensor, into a score on which 100 is perfect."""
    total = 0.95623826 * weighted_error
    total = total * (2.32676564 + total * (-0.02088452 + total * 6.2484966e-05))
    return 100 - 10 * total.clip(min=_LEAST_ERROR) ** 0.62763365
