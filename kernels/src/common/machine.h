/* Facts about the processor and about this build of the kernels. */
#pragma once

/* The result of a kernel that allocates memory. The Python bindings raise MemoryError for NO_MEMORY. */
typedef enum { DONE, NO_MEMORY } Status;

/* Return the widest kernel path that this processor can run: 0 for baseline, 1 for AVX2, 2 for AVX-512. */
KERNEL int widest_path(void);

/* Return the number of floats in one vector of this build. */
KERNEL int lanes(void);
