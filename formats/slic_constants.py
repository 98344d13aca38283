"""The fixed numbers of slic's format, which the torch modules in `models.slic` share with the codec in `codec.slic`."""

import math

# The latent's layout.

#: The side, in pixels, of the square block that one latent position stands for.
BLOCK = 16
#: The side, in latent positions, of the square that one hyper-latent position stands for.
HYPER_BLOCK = 4
#: The side, in pixels, of the square cells on which the finest non-linear layers work. Finer layers gain too little.
CELL = 4

#: The 12 earlier positions that the 5 x 5 masked context reads, as (row, column) offsets.
CAUSAL_OFFSETS = tuple((row, column) for row in (-2, -1, 0) for column in range(-2, 3) if (row, column) < (0, 0))
#: How far those offsets reach upwards and to either side.
CONTEXT_RADIUS = 2
#: Those of them that touch the position being coded.
NEAREST_OFFSETS = ((-1, -1), (-1, 0), (-1, 1), (0, -1))
LEFT_OFFSET = (0, -1)
ABOVE_OFFSET = (-1, 0)

# Colour and quantisation.

#: The rows are orthogonal and of equal length, so an error costs the same in RGB whichever plane it is in.
RGB_TO_YUV = (
    (1 / 3, 1 / 3, 1 / 3),
    (1 / math.sqrt(6), 0.0, -1 / math.sqrt(6)),
    (-1 / math.sqrt(18), 2 / math.sqrt(18), -1 / math.sqrt(18)),
)

#: A quantiser step is about `exp(-(STEP_CENTRE + STEP_SPAN * quality)) / BASE_GAIN`, for a quality from -1 to 1.
BASE_GAIN = 7
STEP_CENTRE = 0.35
STEP_SPAN = 1.75
#: How far version 1 moves a latent towards zero before rounding, in steps. The bits saved are worth the added error.
DEAD_ZONE_BIAS = 0.05

#: These bring each network's inputs and outputs to about unit size.
DETAIL_GAIN = 8.0
ANALYSIS_GAIN = 0.25
SYNTHESIS_GAIN = 0.05
HYPER_GAIN = 3.0

# The rest is for version 2.

#: A tune's number, in files and as the networks' input, is its index here.
TUNES = ("psnr", "perceptual")
#: This tune is a layer on a file of the `perceptual` tune, and so has no number.
TEXTURE_TUNE = "texture"
#: The tunes that a user may choose.
TUNE_NAMES = ("perceptual", "psnr", TEXTURE_TUNE)
#: The networks are conditioned on three numbers: the file's quality, its tune, and their product.
CONDITION_COUNT = 3
#: The channel of luma's latent that holds the step map, which makes the quantiser coarser or finer at each position.
STEP_CHANNEL = 1
#: The step map's values are clipped to this magnitude.
MAX_STEP_INDEX = 12
#: The channels of luma's latent: every frequency of a block, and the step map.
LUMA_CHANNELS = BLOCK**2 + 1
#: This many leading channels, which hold the DC coefficients and the step map, are rounded and not trellis-coded.
#: A trellis would make flat areas flicker.
SCALAR_CHANNELS = 2
#: The trellis's points lie this many times closer together than those of a scalar quantiser of the same quality.
TRELLIS_GAIN = 1.6
#: The distortion's second derivative, in bits per squared symbol, where the steps and the loss are in balance.
DISTORTION_CURVATURE = 5.8
#: Multiplies the weights by which the tune changes the steps. They have far to go in training, and this speeds them.
TUNE_WEIGHT_GAIN = 3.0
#: These bring two more inputs of the synthesis to about the size of the others: the non-zero flags, and the step map.
OCCUPANCY_GAIN = 1 / 8
STEP_MAP_GAIN = 1 / 2

#: The encoder chooses the step map from the amplitudes of the bands of luma coefficients between these channels.
BAND_EDGES = (1, 4, 11, 26, 56, 120, 256)
#: A band's amplitude is measured in octaves above this many 8-bit levels.
TYPICAL_AMPLITUDE = 8
#: These bring the step map network's inputs to about unit size: the bands' amplitudes, and the DC coefficient.
BAND_GAIN = 1 / 2
DC_GAIN = 1 / 4
#: The hidden channels of the step map network.
STEP_MAP_WIDTH = 32
