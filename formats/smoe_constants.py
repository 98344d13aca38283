"""The constants of smoe's file format that its torch modules need too."""

#: The most Gaussian kernels, and so experts, that one block has.
KERNELS = 4
#: A radial kernel is `exp(-BANDWIDTH * distance**2)`, where a block's side has length 1. It is `S` in the paper's
#: equation 5.
BANDWIDTH = 32.0
