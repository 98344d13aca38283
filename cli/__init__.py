"""The commands `rawmeta`, `slic` and `smoe`.

Importing this package changes settings of the whole process. The library itself leaves those to its host program.
"""

import gc
import os

# Threads that spin while they wait make a command many times slower beside another busy program. Both variables are
# read as their libraries load. Triptych never lets numpy's BLAS use more than one thread, so it need not start any.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Importing makes many objects and no garbage, so frequent collections would only slow the start.
gc.set_threshold(100_000)
