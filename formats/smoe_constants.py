"""The constants of smoe that its torch modules or its command need too."""

#: The most Gaussian kernels, and so experts, that one block has.
KERNELS = 4
#: A radial kernel is `exp(-BANDWIDTH * distance**2)`, where a block's side has length 1. It is `S` in the paper's
#: equation 5.
BANDWIDTH = 32.0
#: The bitrates that a stream can be asked for, in kilobits a second.
MIN_BITRATE, MAX_BITRATE = 1, 10_000_000
