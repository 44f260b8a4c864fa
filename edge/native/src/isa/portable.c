/* The kernels for any CPU. */
#include "target.h"

#define KERNELS ct_portable
#define NAME "portable"
#include "../simd/portable.h"
#include "../kernels/all.h"
