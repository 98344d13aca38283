"""Those constants of rawmeta's format that the torch modules need as well as the codec."""

#: A latent position covers a square of this many samples a side.
BLOCK = 16
#: A position of the hyper-latent covers a square of this many latent positions a side.
HYPER_BLOCK = 4
#: A latent position has a channel for each of its samples: with fewer, the quality would have a ceiling.
CHANNELS = BLOCK * BLOCK
#: The latent channels that the `downsampling` backbone uses. The others are zero.
NARROW_CHANNELS = CHANNELS // 4
#: The first channels, the lowest frequencies, whose means are also predicted linearly from their neighbours.
SMOOTH_CHANNELS = 12
#: The networks work on one plane for each site of the mosaic's 2 x 2 cell.
PLANES = 4
#: The inputs of the guide network at each cell.
GUIDE_FEATURES = 22
#: The statistics of the guide that the latent's context model is given at each position.
SUMMARY_FEATURES = 54
#: A latent is coded in this many passes, each at the positions that its order mask picks.
MASK_STEPS = 4
#: The side of the repeating table of noise that is added to the order masks' logits.
NOISE_TABLE_SIDE = 8
#: The hidden units of the small network that chooses the order masks.
ORDER_WIDTH = 16
#: The latent's bin widths run from `2 ** -BIN_OCTAVES` to `2 ** BIN_OCTAVES` quantiser steps.
BIN_OCTAVES = 1
#: The most that a hidden unit of the residual network gives.
HIDDEN_LIMIT = 32
#: The inputs of the light layer's network, and how many of them, the first, are differences.
LIGHT_FEATURES = 12
LIGHT_DIFFERENCES = 4

#: To the guide network, a channel of the guide starts to count as clipped at this share of white.
CLIPPING_START = 0.94
#: It counts as fully clipped this much higher.
CLIPPING_RANGE = 0.06
#: The guide network is told the quantiser step relative to this one, which is a share of white.
REFERENCE_STEP = 0.02
#: The gain on the outputs of the asymmetric synthesis network's last layer.
SYNTHESIS_HEAD_GAIN = 0.3
#: The gain on the outputs of the hyper-analysis network.
HYPER_LATENT_GAIN = 3
