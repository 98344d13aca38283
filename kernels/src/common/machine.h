/* The machine, and what a build takes it for. */
#pragma once

/* Where a kernel returns this, the bindings raise MemoryError for NO_MEMORY. */
typedef enum { DONE, NO_MEMORY } Status;

/* The widest build that this processor can run: 0 for baseline, 1 for AVX2, 2 for AVX-512. */
KERNEL int widest_path(void);

/* The floats in one vector of this build. */
KERNEL int lanes(void);
