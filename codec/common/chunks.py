"""Each codec's own chunk types. They are here so that `info` can name them without loading a codec."""

SLIC_QUALITY = "Q"
#: A file stores its quality as a whole number from 0 to this.
SLIC_MAX_LEVEL = 2048
#: One chunk for each tile of luma, and of chroma.
SLIC_STREAMS = "YU"

#: A frame's settings, and then one chunk for each tile of each plane.
SMOE_FRAME, SMOE_TILE = "F", "T"
#: Only in streams: the Y4M header, a frame's own Y4M parameters, and the end.
SMOE_VIDEO, SMOE_FRAME_TAGS, SMOE_END = "V", "p", "Z"
SMOE_PROFILES = ("realtime", "paper", "adaptive")

RAW_SENSOR, RAW_GUIDE, RAW_TAGS, RAW_BASE, RAW_REPORT = "S", "G", "D", "B", "r"
#: A layer's settings, and then one chunk for each of its tiles.
RAW_LATENT, RAW_LATENT_TILE = "L", "M"
RAW_RESIDUAL, RAW_RESIDUAL_TILE = "R", "T"
#: What was checked and left out; the camera's own records; the form of the DNG; dead pixels in a lossy sidecar.
RAW_ACCOUNT, RAW_RECORDS, RAW_FORM, RAW_DEAD_PIXELS = "a", "c", "F", "Z"
RAW_KINDS = "SGDBLMRTFZ"
