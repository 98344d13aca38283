"""slic: a learned codec for photographs, with separate luma and chroma branches."""

from .api import DEFAULT_QUALITY, compress, decompress

__all__ = ["DEFAULT_QUALITY", "compress", "decompress"]
