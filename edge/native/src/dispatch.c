/* Picks the kernels at run time, by what the CPU says that it has. */
#include <string.h>

#include "program.h"

#if defined(__aarch64__) && defined(__linux__)
#include <sys/auxv.h>
#endif

/* Each is defined by a file in isa/, on the architecture that has it. */
extern const ct_kernels ct_portable;
extern const ct_kernels ct_avx2;
extern const ct_kernels ct_avx512;
extern const ct_kernels ct_neon;
extern const ct_kernels ct_neon_dot;

enum {
    MAX_AVAILABLE = 3
};

/* The kernels that this CPU runs, fastest first; NULL past the last. */
static const ct_kernels *available_kernels(size_t index) {
    const ct_kernels *available[MAX_AVAILABLE];
    size_t count = 0;
#if defined(__x86_64__)
    int has_avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                     __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
    if (has_avx512 && __builtin_cpu_supports("avx512vnni")) {
        available[count++] = &ct_avx512;
    }
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        available[count++] = &ct_avx2;
    }
#elif defined(__aarch64__)
#if defined(__linux__)
    if (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) {
        available[count++] = &ct_neon_dot;
    }
#endif
    available[count++] = &ct_neon;
#endif
    available[count++] = &ct_portable;
    return index < count ? available[index] : NULL;
}

const ct_kernels *ct_kernels_named(const char *name) {
    int wants_fastest = !name || !*name;
    for (size_t i = 0;; i++) {
        const ct_kernels *kernels = available_kernels(i);
        if (!kernels || wants_fastest || strcmp(kernels->name, name) == 0) {
            return kernels;
        }
    }
}

const char *ct_isa_name(size_t index) {
    const ct_kernels *kernels = available_kernels(index);
    return kernels ? kernels->name : NULL;
}
