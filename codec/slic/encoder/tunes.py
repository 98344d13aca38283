"""Choosing the tune that a picture is coded for."""

from ....base.errors import TriptychError, warn
from ....formats.slic_constants import TUNES
from ..bitstream.network import Network


def check_tune(name: str | None) -> None:
    """Raise `TriptychError` unless `name` is the name of a tune, or None for the default."""
    if name is not None and name not in TUNES:
        raise TriptychError(f"there is no tune {name!r}", f"choose {' or '.join(TUNES)}")


def choose_tune(network: Network, name: str | None, psnr: float | None = None) -> int:
    """Return the index in `TUNES` of the tune to code with, given the `name` that the user asked for, if any.

    The default is "perceptual", or "psnr" if there is a target `psnr`. A network without tunes always gets "psnr".
    """
    if network.version.has_tunes:
        default = "perceptual" if psnr is None else "psnr"
        return TUNES.index(name or default)
    if name == "perceptual":
        warn("this checkpoint has no tunes, so the picture is coded as for `psnr`")
    return TUNES.index("psnr")
