/* The kernel source. A file in isa/ includes one file of simd/, names the result, and includes this. */
#include "activation.h"
#include "map.h"
#include "dense.h"
#include "conv.h"
#include "gru.h"
#include "standardise.h"
#include "tdc.h"

const ct_kernels KERNELS = {
    .name = NAME,
    .lanes = LANES,
    .group = GROUP,
    .lift = LIFT,
    .standardise = standardise,
    .op = {[CT_GATHER] = run_gather, [CT_DENSE] = run_dense, [CT_CONV] = run_conv,
           [CT_GRU] = run_gru, [CT_MAP] = run_map},
    .tdc = tdc,
    .peak = peak,
};
