"""The fixed numbers of slic's transforms, which the torch modules share with their twins in `codec.slic`."""

import math

# Orthogonal rows of equal length: an error costs the same in RGB whichever plane it is in.
RGB_TO_YUV = (
    (1 / 3, 1 / 3, 1 / 3),
    (1 / math.sqrt(6), 0.0, -1 / math.sqrt(6)),
    (-1 / math.sqrt(18), 2 / math.sqrt(18), -1 / math.sqrt(18)),
)
#: The non-linear path starts from cells of this many pixels square: finer layers cost more than they give.
CELL = 4

#: A quantiser step is about `exp(-(STEP_CENTRE + STEP_SPAN * quality)) / BASE_GAIN`.
BASE_GAIN = 7
STEP_CENTRE = 0.35
STEP_SPAN = 1.75
#: In steps. A symbol nearer to zero is cheaper, which is worth a little more error.
LEAN = 0.05

#: These bring each network's inputs and outputs to about unit size.
DETAIL_GAIN = 8.0
ANALYSIS_GAIN = 0.25
SYNTHESIS_GAIN = 0.05
HYPER_GAIN = 3.0

# The rest is for models with tunes.

#: A tune's number is its place here: in files, and as the networks' input.
TUNES = ("psnr", "perceptual")
#: What the networks are told of a file: its quality, its tune, and their product.
CONDITIONS = 3
#: Luma's channel that holds the step map, and the largest magnitude that counts in it.
STEP_CHANNEL, MAX_STEP_INDEX = 1, 12
#: The leading channels are simply rounded: the block levels and the step map. A trellis would make flat areas flicker.
SCALAR_CHANNELS = 2
#: The trellis's points lie this much closer than a scalar quantiser's of the same quality.
TRELLIS_GAIN = 1.6
#: The distortion's second derivative, in bits per squared symbol, where steps and loss are in balance.
CURVATURE = 5.8
#: The steps' weights for the tune have far to go in training, so they count this many times.
PACE = 3.0
#: These bring the synthesis's further inputs to about the size of the others.
OCCUPANCY_GAIN, STEP_MAP_GAIN = 1 / 8, 1 / 2

#: The step map is chosen from the size of the luma coefficients between these: in octaves above this many 8-bit levels.
BAND_EDGES, USUAL_SIZE = (1, 4, 11, 26, 56, 120, 256), 8
BAND_GAIN, LEVEL_GAIN = 1 / 2, 1 / 4
STEP_MAP_WIDTH = 32
