"""smoe: blocks as steered mixtures of experts. Decoding needs no network, and does not import torch."""

from ...formats.y4m import Frame, VideoFormat
from .block_api import draw_blocks, fit_blocks
from .blocks import Blocks
from .profiles import DEFAULT_QUALITY
from .stills import decode, encode, parameters
from .streams import StreamDecoder, StreamEncoder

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
