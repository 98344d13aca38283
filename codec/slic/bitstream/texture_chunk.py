"""The chunk of `--tune texture`: the hash of the texture checkpoint, and the entropy-coded side latent."""

import zlib

import numpy as np

from ....base.errors import TriptychError
from ....formats.checkpoint import HASH_BYTES
from ....formats.fields import FieldReader
from ....formats.texture_constants import MAX_SIDE_SYMBOL, SIDE_STRIDE, TEXTURE_CODEC, TextureSettings
from ...common.weights import CheckpointPath, checkpoint_to_decode
from ...entropy import Coder, Decoder
from ...entropy.adaptive import code_signed
from .texture import DecodedPicture, load_texture_synthesis


def check_model_fits(settings: TextureSettings, picture: DecodedPicture) -> None:
    """Refuse a texture model of these `settings` if it was made for another layout of latent than that of `picture`."""
    if picture.scale_indices.shape[2] != settings.scale_channels:
        cause = "the texture model does not fit the channel groups of slic's checkpoint"
        raise TriptychError(cause, "use the shipped checkpoint, or leave the texture out")


def code_side_latent(
    coder: Coder, settings: TextureSettings, picture: DecodedPicture, symbols: np.ndarray | None
) -> np.ndarray:
    """Encode or decode the side latent (rows, columns, channels) of `picture`, for a model of these `settings`.

    A decoder passes None for the `symbols`. Each symbol's context is its channel.
    """
    rows, columns = (-(-blocks // SIDE_STRIDE) for blocks in picture.blocks_shape)
    contexts = np.tile(np.arange(settings.side_channels), rows * columns)
    coded = code_signed(coder, contexts, None if symbols is None else symbols.ravel())
    return coded.clip(-MAX_SIDE_SYMBOL, MAX_SIDE_SYMBOL).reshape(rows, columns, -1)


def add_texture(payload: bytes, picture: DecodedPicture, checkpoint: CheckpointPath = None) -> np.ndarray:
    """Return the pixels of the decoded `picture` with the texture that the `payload` of its texture chunk describes.

    `checkpoint` is the path of the user's own texture weights, for a file that was not made with shipped ones.
    """
    reader = FieldReader(payload)
    weights_hash = reader.take(HASH_BYTES)
    try:
        synthesis = load_texture_synthesis(checkpoint_to_decode(TEXTURE_CODEC, weights_hash, checkpoint))
    except TriptychError as error:
        remedy = "pass the right --texture-checkpoint, upgrade Triptych, or decode it with --no-texture"
        raise TriptychError(error.cause, remedy, error.path) from error
    check_model_fits(synthesis.settings, picture)

    decoder = Decoder(reader.rest())
    side = code_side_latent(decoder, synthesis.settings, picture, None)
    decoder.finish()
    return synthesis(picture, side, seed=zlib.crc32(payload))
