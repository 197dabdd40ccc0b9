/* Rays across the strip of a single slice. There are no slices to fill a vector with, so neighbouring rays fill it.
 * The strip holds a pair for each gap between two pixels, and a crossing moves one pair. That needs no gather
 * instruction, which many processors run slowly, and never loads half of what the last ray stored. */

#define SLOTS 2
typedef real pair __attribute__((vector_size(2 * sizeof(real)), aligned(sizeof(real))));
typedef real two_pairs __attribute__((vector_size(4 * sizeof(real)), aligned(sizeof(real))));

INLINE void lay(real *strip, int64_t place, const real *pixel) {
    strip[2 * place] = strip[2 * (place - BLOCK) + 1] = *pixel;
}

/* The gap in which each of BATCH rays crosses each line, and what the two pixels there get of the ray's value. */
typedef struct {
    uint32_t gap[BLOCK][BATCH];
    real shares[BLOCK][2 * BATCH];
} Crossings;

INLINE void locate(const Plan *plan, int64_t ray, int line, int width, const real *value, Crossings *restrict at) {
    const real *slope = plan->slope + ray;
    real start[BATCH];
    enter(plan, ray, line, width, start);
    UNROLLED for (int j = 0; j < BLOCK; j++)
#pragma omp simd
        for (int k = 0; k < BATCH; k++) {
            real position = start[k] + slope[k] * j;
            int32_t pixel = (int32_t)position;
            real right = (position - pixel) * value[k];
            at->gap[j][k] = pixel * BLOCK;
            at->shares[j][2 * k] = value[k] - right, at->shares[j][2 * k + 1] = right;
        }
    KEEP_IN_MEMORY(*at);
}

INLINE two_pairs joined(const pair *first, const pair *second) {
#ifdef __SSE__
    if (sizeof(real) == 4) {
        union { __m128 vector; two_pairs pairs; } both;
        both.vector = _mm_loadh_pi(_mm_castpd_ps(_mm_load_sd((const double *)first)), (const __m64 *)second);
        return both.pairs;
    }
#endif
    return (two_pairs){(*first)[0], (*first)[1], (*second)[0], (*second)[1]};
}

INLINE void gather(const Plan *plan, const real *restrict strip, int64_t ray, int count, int line, int width,
                   real *restrict sinogram) {
    Crossings at;
    two_pairs sums[BATCH / 2] = {0};
    locate(plan, ray, line, width, plan->length + ray, &at);
    for (int j = 0; j < BLOCK; j++) UNROLLED for (int k = 0; k < BATCH; k += 2) {
        const pair *gaps = (const pair *)strip + j;
        sums[k / 2] += joined(gaps + at.gap[j][k], gaps + at.gap[j][k + 1]) * *(two_pairs *)(at.shares[j] + 2 * k);
    }
    real halves[2 * BATCH];
    memcpy(halves, sums, sizeof halves);
    for (int k = 0; k < count; k++) sinogram[ray + k] += halves[2 * k] + halves[2 * k + 1];
}

INLINE void scatter(const Plan *plan, real *restrict strip, int64_t ray, int count, int line, int width,
                    const real *restrict sinogram) {
    Crossings at;
    real value[BATCH] = {0};
    for (int k = 0; k < count; k++) value[k] = sinogram[ray + k] * plan->length[ray + k];
    locate(plan, ray, line, width, value, &at);
    for (int k = 0; k < count; k++) UNROLLED for (int j = 0; j < BLOCK; j++) {
        ((pair *)strip + j)[at.gap[j][k]] += ((const pair *)at.shares[j])[k];
    }
}

INLINE real scattered(const real *strip, int64_t place, int p) {
    return strip[2 * place] + strip[2 * (place - BLOCK) + 1];
}
