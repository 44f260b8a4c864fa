/* The source of the kernels, which is compiled once for each instruction set. A file in isa/ defines KERNELS and
 * NAME, includes one file of simd/, and then includes this. Each file below may use those before it. */
#include "activation.h"
#include "map.h"
#include "product.h"
#include "dense.h"
#include "conv.h"
#include "gru.h"
#include "lstm.h"
#include "matmul.h"
#include "rows.h"
#include "store.h"
#include "strips.h"
#include "strip_dense.h"
#include "window.h"
#include "slots.h"
#include "select.h"
#include "tdc.h"
#include "throughput.h"

const ct_kernels KERNELS = {
    .name = NAME,
    .lanes = LANES,
    .group = GROUP,
    .survey = survey,
    .split = split,
    .count_above = count_above,
    .has_code = has_code,
    .lags = lags,
    .means = means,
    .slots = slots,
    .op =
        {
            [CT_GATHER] = run_gather,
            [CT_DENSE] = run_dense,
            [CT_CONV] = run_conv,
            [CT_GRU] = run_gru,
            [CT_MAP] = run_map,
            [CT_REDUCE] = run_reduce,
            [CT_SOFTMAX] = run_softmax,
            [CT_SORT] = run_sort,
            [CT_KEEP] = run_keep,
            [CT_RECALL] = run_recall,
            [CT_NEIGHBOURS] = run_neighbours,
            [CT_CELL_MEAN] = run_cell_mean,
            [CT_LSTM] = run_lstm,
            [CT_MATMUL] = run_matmul,
        },
    .strip_op =
        {
            [CT_GATHER] = strip_gather,
            [CT_DENSE] = strip_dense,
            [CT_MAP] = strip_map,
            [CT_REDUCE] = strip_reduce,
            [CT_SOFTMAX] = strip_softmax,
            [CT_SORT] = strip_sort,
            [CT_RECALL] = strip_recall,
        },
    .tdc = tdc,
    .multiply_adds = multiply_adds,
};
