"""Exact entropy coding, shared by the three codecs."""

from .ans import SYMBOL_LIMIT, Coder, Decoder, Encoder

__all__ = ["SYMBOL_LIMIT", "Coder", "Decoder", "Encoder"]
