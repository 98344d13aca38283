#include "simd.h"

enum { PATH_BASELINE, PATH_AVX2, PATH_AVX512 };

int widest_path(void)
{
#ifdef __x86_64__
    __builtin_cpu_init();
    int has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && __builtin_cpu_supports("bmi2");
    int has_avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                     __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
    if (has_avx2)
        return has_avx512 ? PATH_AVX512 : PATH_AVX2;
#endif
    return PATH_BASELINE;
}

int lanes(void) { return LANES; }
