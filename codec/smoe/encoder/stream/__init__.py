"""The encoder of version 2 streams. Its search is in C, in `kernels/src/smoe/stream`."""
