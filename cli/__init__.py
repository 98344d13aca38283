"""The commands. These settings suit a process of our own, so the library leaves them to its host."""

import gc
import os

# Threads that spin while they wait make a command many times slower beside another busy program. Both are read as
# their libraries load. We never let numpy's BLAS use more than one thread, so it need not start any.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Importing makes many objects and no garbage.
gc.set_threshold(100_000)
