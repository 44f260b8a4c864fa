/* Element-wise functions of vectors. */

/* Two more functions, for use after an int8 layer, whose own error is larger than theirs. */
enum {
    QUICK_TANH = CT_FUNCTIONS,
    QUICK_SIGMOID
};

enum {
    MANTISSA_BITS = 23,
    EXPONENT_BIAS = 127
}; /* of a float */

INLINE floats clamp(floats values, float limit) {
    return vmin(vmax(values, splat(-limit)), splat(limit));
}

/* offset + gain * tanh(gain * input) within 3e-4, by a rational fit. The gain and the numerator's leading coefficient
 * are folded into the other constants. That saves multiplications, which compete with the dot products for the same
 * units. */
INLINE floats scaled_quick_tanh(floats input, double gain, float offset) {
    double gain_squared = gain * gain;
    double leading = 6.947511687e-04 * gain_squared * gain_squared;
    double denominator_scale = 1 / (leading * gain_squared);
    float numerator_2 = (float)(1.030356116e-01 * gain_squared / leading); /* each is named for its power */
    float numerator_0 = (float)(9.998807496e-01 / leading);
    float denominator_4 = (float)(1.303535963e-02 * gain_squared * gain_squared * denominator_scale);
    float denominator_2 = (float)(4.359998251e-01 * gain_squared * denominator_scale);

    floats clamped = clamp(input, (float)(4.6 / gain));
    floats square = clamped * clamped;
    floats numerator = madd(square + numerator_2, square, splat(numerator_0));
    floats denominator = madd(square, splat(denominator_4), splat(denominator_2));
    denominator = madd(denominator, square, splat((float)denominator_scale));
    return quick_divide(clamped * numerator, denominator, splat(offset));
}

/* A rational fit, within 5e-7. */
INLINE floats precise_tanh(floats input) {
    floats clamped = clamp(input, 8);
    floats square = clamped * clamped;
    floats numerator = madd(square, splat(1.506144247e-08f), splat(2.177300125e-05f));
    numerator = madd(numerator, square, splat(3.564141869e-03f));
    numerator = madd(numerator, square, splat(1.343817928e-01f));
    numerator = madd(numerator, square, splat(1));
    floats denominator = madd(square, splat(8.453518136e-07f), splat(3.399155694e-04f));
    denominator = madd(denominator, square, splat(2.613596192e-02f));
    denominator = madd(denominator, square, splat(4.677150005e-01f));
    denominator = madd(denominator, square, splat(1));
    return clamped * numerator / denominator;
}

INLINE floats vtanh(floats input, int quick) {
    return quick ? scaled_quick_tanh(input, 1, 0) : precise_tanh(input);
}

/* sigmoid(x) = (1 + tanh(x / 2)) / 2 */
INLINE floats vsigmoid(floats input, int quick) {
    if (quick) {
        return scaled_quick_tanh(input, 0.5, 0.5f);
    }
    return madd(precise_tanh(input * 0.5f), splat(0.5f), splat(0.5f));
}

/* 2^exponent * e^rest, with |rest| at most ln(2) / 2 and e^rest by its series. */
INLINE floats vexp(floats input) {
    const float log2_of_e = 1.44269504f;
    const float rough_ln2 = 0.693359375f; /* it has few bits, so its product with the exponent is exact */
    const float rough_ln2_excess = 2.12194440e-4f;
    floats clamped = clamp(input, 80); /* the result stays a normal float */
    ints exponent = nearest(clamped * log2_of_e);
    floats rest = madd(to_float(exponent), splat(-rough_ln2), clamped);
    rest = madd(to_float(exponent), splat(rough_ln2_excess), rest);
    static const float inverse_factorials[] = {1, 1, 1.0f / 2, 1.0f / 6, 1.0f / 24, 1.0f / 120, 1.0f / 720};
    floats series = splat(1.0f / 5040);
    UNROLL
    for (int term = 6; term >= 0; term--) {
        series = madd(series, rest, splat(inverse_factorials[term]));
    }
    floats power_of_two = (floats)(((exponent + EXPONENT_BIAS) & 0xff) << MANTISSA_BITS);
    return series * power_of_two;
}

/* Of a positive input = 2^exponent * mantissa, with the mantissa between the root of a half and that of two.
 * ln(mantissa) = 2 artanh((mantissa - 1) / (mantissa + 1)), which is taken by its series. */
INLINE floats vlog(floats input) {
    const int32_t bits_of_root_half = 0x3f3504f3;
    const float ln2 = 0.693147181f;
    ints exponent = ((ints)input - bits_of_root_half) >> MANTISSA_BITS;
    floats mantissa = (floats)((ints)input - exponent * (1 << MANTISSA_BITS));
    floats ratio = (mantissa - 1) / (mantissa + 1);
    floats square = ratio * ratio;
    floats series = splat(2.0f / 9);
    UNROLL
    for (int term = 7; term >= 1; term -= 2) {
        series = madd(series, square, splat(2.0f / (float)term));
    }
    return madd(to_float(exponent), splat(ln2), series * ratio);
}

/* The error function by a rational fit, within 4e-7. From 4 on it rounds to 1. */
INLINE floats verf(floats input) {
    floats clamped = clamp(input, 4);
    floats square = clamped * clamped;
    floats numerator = madd(square, splat(1.974828444e-06f), splat(2.880426126e-04f));
    numerator = madd(numerator, square, splat(4.003681057e-03f));
    numerator = madd(numerator, square, splat(5.346758331e-02f));
    numerator = madd(numerator, square, splat(1.962497452e-01f));
    numerator = madd(numerator, square, splat(1.128378976e+00f));
    floats denominator = madd(square, splat(3.748090988e-05f), splat(1.216369297e-03f));
    denominator = madd(denominator, square, splat(1.544449019e-02f));
    denominator = madd(denominator, square, splat(1.164767478e-01f));
    denominator = madd(denominator, square, splat(5.072529667e-01f));
    denominator = madd(denominator, square, splat(1));
    /* The ends are exactly ±1, so that the GELU of a very negative value vanishes. */
    return choose(square < splat(16), clamped * numerator / denominator, clamped * 0.25f);
}

/* A function of one operand ignores `right`. */
INLINE floats apply(int function, floats left, floats right) {
    switch (function) {
    case CT_RELU:
        return vmax(left, splat(0));
    case CT_TANH:
        return vtanh(left, 0);
    case CT_SIGMOID:
        return vsigmoid(left, 0);
    case QUICK_TANH:
        return vtanh(left, 1);
    case QUICK_SIGMOID:
        return vsigmoid(left, 1);
    case CT_ABS:
        return vabs(left);
    case CT_SQRT:
        return vsqrt(left);
    case CT_EXP:
        return vexp(left);
    case CT_LOG:
        return vlog(left);
    case CT_ERF:
        return verf(left);
    case CT_ADD:
        return left + right;
    case CT_SUB:
        return left - right;
    case CT_MUL:
        return left * right;
    case CT_DIV:
        return left / right;
    case CT_MIN:
        return vmin(left, right);
    case CT_MAX:
        return vmax(left, right);
    case CT_GREATER:
        return choose(left > right, splat(1), splat(0));
    case CT_EQUAL:
        return keep(left == right, splat(1));
    case CT_MASK:
        return keep(right != splat(0), left);
    default:
        return left;
    }
}
