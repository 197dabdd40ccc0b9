/* Rays across the strip of a tile of slices. Their places are worked out across rays, and used across slices. */

/* The strip is [pixel][line]. */
INLINE void lay(const Plan *plan, vec *strip, int64_t pixel, int64_t line, const vec *value) {
    EACH_PART((part *)(strip + pixel * BLOCK + line))[p] = ((const part *)value)[p];
}

INLINE part scattered(const Plan *plan, const vec *strip, int64_t pixel, int64_t line, int p) {
    return ((const part *)(strip + pixel * BLOCK + line))[p];
}

INLINE void before_gather(const Plan *plan, vec *strip, int width) {}
INLINE void before_scatter(const Plan *plan, vec *strip) { memset(strip, 0, BLOCK * strip_width(plan) * sizeof(vec)); }
INLINE void after_scatter(const Plan *plan, vec *strip, int width) {}

/* Where BATCH rays cross each line of the strip, and the shares of the two pixels there. Both directions use this, so
 * that they are exact transposes. */
typedef struct {
    uint32_t offset[BLOCK][BATCH]; /* in bytes */
    real left[BLOCK][BATCH], right[BLOCK][BATCH];
} Crossings;

INLINE void locate(const Plan *plan, int64_t ray, int line, int width, Crossings *restrict at) {
    const real *slope = plan->slope + ray;
    real start[BATCH];
    enter(plan, ray, line, width, start);
    for (int j = 0; j < BLOCK; j++)
#pragma omp simd
        for (int k = 0; k < BATCH; k++) {
            real position = start[k] + slope[k] * j;
            int32_t pixel = (int32_t)position;
            at->offset[j][k] = pixel * (int32_t)(BLOCK * sizeof(vec));
            at->right[j][k] = position - pixel;
            at->left[j][k] = 1 - (position - pixel);
        }
    KEEP_IN_MEMORY(*at);
}

INLINE void gather(const Plan *plan, const vec *restrict strip, int64_t ray, int count, int line, int width,
                   vec *restrict sinogram) {
    Crossings at;
    const real *length = plan->length;
    locate(plan, ray, line, width, &at);
    for (int k = 0; k < count; k++) {
        part left[PARTS] = {0}, right[PARTS] = {0}, *sum = (part *)(sinogram + ray + k);
        UNROLLED for (int j = 0; j < BLOCK; j++) {
            const part *tap = (const part *)((const char *)(strip + j) + at.offset[j][k]);
            EACH_PART left[p] += at.left[j][k] * tap[p], right[p] += at.right[j][k] * tap[BLOCK * PARTS + p];
        }
        EACH_PART sum[p] += (left[p] + right[p]) * length[ray + k];
    }
}

INLINE void scatter(const Plan *plan, vec *restrict strip, int64_t ray, int count, int line, int width,
                    const vec *restrict sinogram) {
    Crossings at;
    const real *length = plan->length;
    locate(plan, ray, line, width, &at);
    for (int k = 0; k < count; k++) {
        part value[PARTS];
        EACH_PART value[p] = ((const part *)(sinogram + ray + k))[p] * length[ray + k];
        UNROLLED for (int j = 0; j < BLOCK; j++) {
            part *tap = (part *)((char *)(strip + j) + at.offset[j][k]);
            real left = at.left[j][k], right = at.right[j][k];
            EACH_PART tap[p] += left * value[p], tap[BLOCK * PARTS + p] += right * value[p];
        }
    }
}
