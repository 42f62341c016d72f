/* Exact sums of doubles, which so do not depend on the order: a long accumulator (Kulisch 2013).
   It is a fixed-point number with digits ("limbs") of 32 bits, each held in 64 to leave room for
   carries. Limb i counts units of 2^(32 i - 1074). The last counts terms that are not finite. */
#include <math.h>
#include <stdint.h>
#include <string.h>

enum { LIMBS = 68, TOP = LIMBS - 2, NOT_FINITE = LIMBS - 1 };

static void propagate_carries(int64_t *limbs)
{
    for (int i = 0; i < TOP; i++) limbs[i + 1] += limbs[i] >> 32, limbs[i] &= 0xffffffff;
}

void accumulate(const double *values, int64_t count, int64_t *limbs)
{
    for (int64_t i = 0; i < count; i++) {
        int64_t bits;
        memcpy(&bits, values + i, 8);
        int64_t exponent = bits >> 52 & 0x7ff, normal = exponent > 0, sign = bits >> 63 | 1;
        uint64_t digits = (bits & ((1LL << 52) - 1)) | normal << 52;
        int64_t *limb = limbs + (exponent - normal) / 32, shift = (exponent - normal) % 32;
        uint64_t upper = digits >> (32 - shift);
        limb[0] += sign * (int64_t)(digits << shift & 0xffffffff);
        limb[1] += sign * (int64_t)(upper & 0xffffffff);
        limb[2] += sign * (int64_t)(upper >> 32);
        limbs[NOT_FINITE] += exponent == 0x7ff;
        if (i % (1 << 30) == 0) propagate_carries(limbs);
    }
    propagate_carries(limbs);
}

double rounded(int64_t *limbs)
{
    if (limbs[NOT_FINITE]) return NAN;
    propagate_carries(limbs);
    int sign = limbs[TOP] < 0 ? -1 : 1;
    for (int i = 0; i <= TOP; i++) limbs[i] *= sign;
    propagate_carries(limbs);
    double sum = 0;
    for (int i = 0; i <= TOP; i++)
        if (limbs[i]) sum += ldexp(limbs[i], 32 * i - 1074);
    return sign * sum;
}
