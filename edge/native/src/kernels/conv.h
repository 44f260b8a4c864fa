/* Convolution as a weighted sum of rows: out[channel][t] = bias[channel] + the sum over k of
 * weight[channel][k] * frame[tap[k] + t], for `width` values of t and `depth` taps. The taps carry the input's
 * channels, dilation and padding, so it also serves attention and sums over an axis.
 * The operation's constants are the taps, then the biases, then the weights. */

enum {
    CONV_CHANNELS = 4,
    CONV_VECTORS = 2
}; /* the block of outputs that stays in registers */

/* The block begins at `channel` and `position`. Its height in channels and its width in vectors are constants. */
INLINE void conv_block(const ct_op *op, const float *constants, float *frame, size_t channel, size_t position,
                       int height, int vectors) {
    size_t depth = (size_t)op->depth;
    size_t out_stride = CT_PADDED(op->width);
    const int32_t *taps = (const int32_t *)constants;
    const float *biases = constants + depth + channel;
    const float *weights = constants + depth + op->channels + channel * depth;
    floats sums[CONV_CHANNELS][CONV_VECTORS];
    UNROLL
    for (int i = 0; i < height; i++) {
        UNROLL
        for (int v = 0; v < vectors; v++) {
            sums[i][v] = splat(biases[i]);
        }
    }
    for (size_t k = 0; k < depth; k++) {
        const float *in = frame + taps[k] + position;
        UNROLL
        for (int i = 0; i < height; i++) {
            UNROLL
            for (int v = 0; v < vectors; v++) {
                sums[i][v] = madd(splat(weights[i * depth + k]), load(in + v * LANES), sums[i][v]);
            }
        }
    }
    float *out = frame + op->out + channel * out_stride + position;
    UNROLL
    for (int i = 0; i < height; i++) {
        UNROLL
        for (int v = 0; v < vectors; v++) {
            store(out + i * out_stride + v * LANES, sums[i][v]);
        }
    }
}

INLINE void conv_channels(const ct_op *op, const float *constants, float *frame, size_t channel, int height) {
    size_t width = (size_t)op->width;
    size_t position = 0;
    for (; position + LANES < width; position += CONV_VECTORS * LANES) {
        conv_block(op, constants, frame, channel, position, height, CONV_VECTORS);
    }
    if (position < width) {
        conv_block(op, constants, frame, channel, position, height, 1);
    }
}

static void run_conv(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)matrix;
    for (size_t cell = 0; cell < tile->cells; cell++) {
        float *frame = tile->frames + cell * tile->stride;
        size_t channels = (size_t)op->channels;
        size_t channel = 0;
        for (; channel + CONV_CHANNELS <= channels; channel += CONV_CHANNELS) {
            conv_channels(op, data + op->data, frame, channel, CONV_CHANNELS);
        }
        for (; channel < channels; channel++) {
            conv_channels(op, data + op->data, frame, channel, 1);
        }
    }
    if (op->function != CT_COPY) {
        activate(op, tile, 0);
    }
}
