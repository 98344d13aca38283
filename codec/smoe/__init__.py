"""smoe: blocks as steered mixtures of experts. Decoding needs no network, and does not import torch."""

from ...formats.y4m import Frame, VideoFormat
from .api import decode, encode, parameters
from .bitstream.blocks import Blocks
from .block_api import draw_blocks, fit_blocks
from .encoder.profiles import DEFAULT_QUALITY
from .stream_decoder import StreamDecoder
from .stream_encoder import StreamEncoder

__all__ = [
    "DEFAULT_QUALITY",
    "Blocks",
    "Frame",
    "StreamDecoder",
    "StreamEncoder",
    "VideoFormat",
    "decode",
    "draw_blocks",
    "encode",
    "fit_blocks",
    "parameters",
]
