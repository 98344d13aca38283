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
