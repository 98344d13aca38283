"""Each codec's own chunk types. They are here so that `info` can name them without loading a codec.

The pages in `docs/formats/` give their payloads.
"""

#: The quality, from version 2 on the tune, and in version 3 the tiles' height.
SLIC_QUALITY = "Q"
#: A file stores its quality as a whole number from 0 to this.
SLIC_MAX_LEVEL = 2048
#: The types for luma and for chroma, each with one chunk for each tile.
SLIC_STREAMS = "YU"
#: The side stream of `--tune texture`.
SLIC_TEXTURE = "X"
#: The whole picture as a lossless JPEG XL codestream, in place of all the above.
SLIC_LOSSLESS = "L"

#: A frame's settings.
SMOE_FRAME = "F"
#: One chunk for each tile of each plane.
SMOE_TILE = "T"
#: Only in streams: the Y4M header.
SMOE_VIDEO = "V"
#: Only in streams: a frame's own Y4M parameters.
SMOE_FRAME_TAGS = "p"
#: Only in streams: the end.
SMOE_END = "Z"
SMOE_PROFILES = ("realtime", "paper", "adaptive")

#: The sensor's colour filter pattern and levels.
RAW_SENSOR = "S"
#: Hashes by which the right guide is known.
RAW_GUIDE = "G"
#: The DNG's tags.
RAW_TAGS = "D"
#: The warp and the inverse ISP that make the base.
RAW_BASE = "B"
#: The PSNR that the encoder measured.
RAW_REPORT = "r"
#: The latent's settings, and one chunk for each of its tiles.
RAW_LATENT, RAW_LATENT_TILE = "L", "M"
#: The residual layer's settings, and one chunk for each of its tiles.
RAW_RESIDUAL, RAW_RESIDUAL_TILE = "R", "T"
#: Whether the encoder checked the DNG against its source, and the names of what is not stored.
RAW_ACCOUNT = "a"
#: The camera's own records.
RAW_RECORDS = "c"
#: The DNG's byte order, and the offset of its maker note.
RAW_FORM = "F"
#: The dead pixels of a lossy sidecar.
RAW_DEAD_PIXELS = "Z"
#: The types above that a reader must understand.
RAW_KINDS = "SGDBLMRTFZ"
