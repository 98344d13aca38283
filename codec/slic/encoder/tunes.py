"""Choosing the tune that a picture is coded for."""

from dataclasses import dataclass

from .... import checkpoints
from ....base.errors import TriptychError, warn
from ....formats.container import Chunk
from ....formats.picture import Picture
from ....formats.slic_constants import TEXTURE_TUNE, TUNE_NAMES, TUNES
from ....formats.texture_constants import TEXTURE_CODEC
from ...common.weights import CheckpointPath, checkpoint_to_encode
from ..bitstream.network import Network
from ..transforms import Transforms
from .candidates import PictureEncoder
from .trellis_search import RATE_WEIGHT, TEXTURE_RATE_WEIGHT


@dataclass(frozen=True)
class Tune:
    """What a tune asks of the encoder."""

    #: The networks' tune, as an index into `TUNES`.
    index: int
    #: The path of the texture checkpoint, if the tune has that layer.
    texture: CheckpointPath = None

    def encoder(
        self, transforms: Transforms, picture: Picture, side_chunks: list[Chunk], cache_latents: bool = False
    ) -> PictureEncoder:
        """Return an encoder of `picture` for this tune, which uses the networks in `transforms`.

        `side_chunks`, such as alpha and metadata, go into each file as they are. `cache_latents` keeps the analysis's
        results for nearby qualities, which speeds up a search and costs memory.
        """
        rate_weight = RATE_WEIGHT if self.texture is None else TEXTURE_RATE_WEIGHT
        return PictureEncoder(transforms, picture, side_chunks, self.index, cache_latents, rate_weight, self.texture)


def check_tune(name: str | None, texture_checkpoint: CheckpointPath = None) -> None:
    """Raise `TriptychError` unless `name` is a tune, or None for the default, and fits any `texture_checkpoint`."""
    if name is not None and name not in TUNE_NAMES:
        raise TriptychError(f"there is no tune {name!r}", f"choose {' or '.join(TUNE_NAMES)}")
    if texture_checkpoint is not None and name != TEXTURE_TUNE:
        raise TriptychError("a texture checkpoint serves only the tune `texture`", "choose that tune, or give none")


def choose_tune(
    network: Network, name: str | None, psnr: float | None = None, texture_checkpoint: CheckpointPath = None
) -> Tune:
    """Return the tune to code with, given the `name` that the user asked for, if any.

    The default is "perceptual", or "psnr" if there is a target `psnr`. A network without tunes always gets "psnr".
    `texture_checkpoint` is the path of other weights for the tune "texture" than the shipped ones.
    """
    if name == TEXTURE_TUNE:
        if not network.version.is_extended:
            raise TriptychError("this checkpoint has no tunes, and so no texture", "use the shipped checkpoint")
        checkpoint_to_encode(TEXTURE_CODEC, texture_checkpoint)  # This refuses a bad file, and warns of a private one.
        return Tune(TUNES.index("perceptual"), texture_checkpoint or checkpoints.shipped(TEXTURE_CODEC, "default").path)
    if network.version.has_tunes:
        default = "perceptual" if psnr is None else "psnr"
        return Tune(TUNES.index(name or default))
    if name == "perceptual":
        warn("this checkpoint has no tunes, so the picture is coded as for `psnr`")
    return Tune(TUNES.index("psnr"))
