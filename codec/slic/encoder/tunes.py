"""Which tune a picture is coded for."""

from ....base.errors import TriptychError, warn
from ....formats.slic_constants import TUNES
from ..bitstream.network import Network


def check_tune(name: str | None) -> None:
    if name is not None and name not in TUNES:
        raise TriptychError(f"there is no tune {name!r}", f"choose {' or '.join(TUNES)}")


def tune_number(network: Network, name: str | None, psnr: float | None = None) -> int:
    """For the tune that was asked for, if any. A floor on the PSNR implies that tune."""
    if network.settings.tuned:
        return TUNES.index(name or ("perceptual" if psnr is None else "psnr"))
    if name == "perceptual":
        warn("this checkpoint has no tunes, so the picture is coded as for `psnr`")
    return TUNES.index("psnr")
