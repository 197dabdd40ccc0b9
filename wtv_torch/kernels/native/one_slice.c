/* Rays across the strip of a single slice. There are no slices to share a ray's arithmetic, so it takes four lines at
 * once. Say that it meets the first at pixel + fraction. Its slope is at most 1, so on each later line it lies in the
 * same gap between pixels as on the line before, or in the next. Given that path, the sum over the four lines is linear:
 *     table[path][pixel] . (1, fraction, slope, 0)
 * The table is built once for all views. Neighbouring rays find their entries together, and each then moves one short
 * vector. No gather instruction is needed, which many processors run slowly. */

#define LINES 4
#define PATHS 15 /* 7 plus or minus three bits, one for each step to the next gap */
#define BANDS (BLOCK / LINES)
typedef real quad __attribute__((vector_size(4 * sizeof(real)), aligned(sizeof(real))));

#ifdef __clang__
#define SHUFFLE __builtin_shufflevector
#else
typedef __typeof__(_Generic((real)0, float: (int32_t)0, double: (int64_t)0)) indices __attribute__((vector_size(sizeof(quad))));
#define SHUFFLE(first, second, ...) __builtin_shuffle(first, second, (indices){__VA_ARGS__})
#endif
#define QUAD(values) (*(quad *)(values))
#define NOTHING (-(quad){0}) /* The compiler may drop an addition of -0, and not one of 0. */

INLINE void transpose(quad a, quad b, quad c, quad d, quad *out) {
    quad ab = SHUFFLE(a, b, 0, 4, 1, 5), ab_later = SHUFFLE(a, b, 2, 6, 3, 7);
    quad cd = SHUFFLE(c, d, 0, 4, 1, 5), cd_later = SHUFFLE(c, d, 2, 6, 3, 7);
    out[0] = SHUFFLE(ab, cd, 0, 1, 4, 5), out[1] = SHUFFLE(ab, cd, 2, 3, 6, 7);
    out[2] = SHUFFLE(ab_later, cd_later, 0, 1, 4, 5), out[3] = SHUFFLE(ab_later, cd_later, 2, 3, 6, 7);
}

/* The scratch holds the strip as [line][pixel]; two more lines for each of the SHIFTS that a path can have on a line
 * of its band; and the tables, as [band][path][pixel]. */
#define SHIFTS (LINES * LINES)
INLINE quad *table_of(const Plan *plan, real *strip, int band, int path) {
    return (quad *)(strip + (BLOCK + 2 * SHIFTS) * strip_width(plan)) + (band * PATHS + path) * strip_width(plan);
}

/* How many gaps a path has moved by the line. */
INLINE int shift_of(int path, int line) {
    int steps = __builtin_popcount((path < 7 ? 7 - path : path - 7) & ((1 << line) - 1));
    return path < 7 ? -steps : steps;
}

INLINE void lay(const Plan *plan, real *strip, int64_t pixel, int64_t line, const real *value) {
    strip[line * strip_width(plan) + pixel] = *value;
}

/* Four pixels at a time, over all that `enter` can lead a ray to. */
#define EACH_FOUR_PIXELS for (int64_t pixel = LINES - 1; pixel <= width + MARGIN + BLOCK + LINES; pixel += 4)

static void before_gather(const Plan *plan, real *strip, int width) {
    int64_t pitch = strip_width(plan);
    for (int band = 0; band < BANDS; band++) {
        const real *lines = strip + band * LINES * pitch;
        quad *tables = table_of(plan, strip, band, 0);
        EACH_FOUR_PIXELS UNROLLED for (int path = 0; path < PATHS; path++) {
            quad constant = NOTHING, by_fraction = NOTHING, by_slope = NOTHING;
            UNROLLED for (int j = 0; j < LINES; j++) {
                const real *gap = lines + j * pitch + pixel + shift_of(path, j);
                quad rise = QUAD(gap + 1) - QUAD(gap);
                constant += shift_of(path, j) ? QUAD(gap) - (real)shift_of(path, j) * rise : QUAD(gap);
                by_fraction += rise;
                if (j) by_slope += (real)j * rise;
            }
            transpose(constant, by_fraction, by_slope, (quad){0}, tables + path * pitch + pixel);
        }
    }
}

static void before_scatter(const Plan *plan, real *strip) {
    memset(table_of(plan, strip, 0, 0), 0, BANDS * PATHS * strip_width(plan) * sizeof(quad));
}

/* The transpose of `before_gather`. The paths that share a gap are summed first, apart from those that do not, so that
 * no load overlaps half of a recent store. */
static void after_scatter(const Plan *plan, real *strip, int width) {
    int64_t pitch = strip_width(plan);
    real *lefts = strip + BLOCK * pitch, *rights = lefts + SHIFTS * pitch;
    for (int band = 0; band < BANDS; band++) {
        const quad *tables = table_of(plan, strip, band, 0);
        EACH_FOUR_PIXELS {
            quad moments[PATHS][4];
            UNROLLED for (int path = 0; path < PATHS; path++) {
                const quad *entry = tables + path * pitch + pixel;
                transpose(entry[0], entry[1], entry[2], entry[3], moments[path]);
            }
            UNROLLED for (int j = 0; j < LINES; j++) UNROLLED for (int shift = 1 - LINES; shift < LINES; shift++) {
                if (shift < -j || shift > j) continue;
                quad whole = NOTHING, by_fraction = NOTHING, by_slope = NOTHING;
                UNROLLED for (int path = 0; path < PATHS; path++) if (shift_of(path, j) == shift) {
                    whole += moments[path][0], by_fraction += moments[path][1], by_slope += moments[path][2];
                }
                quad right = by_fraction + (real)j * by_slope - (real)shift * whole;
                int64_t at = (j * j + j + shift) * pitch + pixel;
                QUAD(lefts + at) = whole - right, QUAD(rights + at) = right;
            }
        }
        UNROLLED for (int j = 0; j < LINES; j++)
#pragma omp simd
            for (int64_t pixel = MARGIN; pixel < MARGIN + width; pixel++) {
                real sum = 0;
                UNROLLED for (int shift = 1 - LINES; shift < LINES; shift++) if (shift >= -j && shift <= j) {
                    int64_t at = (j * j + j + shift) * pitch + pixel - shift;
                    sum += lefts[at] + rights[at - 1];
                }
                strip[(band * LINES + j) * pitch + pixel] = sum;
            }
    }
}

INLINE real scattered(const Plan *plan, const real *strip, int64_t pixel, int64_t line, int p) {
    return strip[line * strip_width(plan) + pixel];
}

/* Each of BATCH rays' entry in each band's table, in values, and its fraction there. */
typedef struct {
    uint32_t entry[BANDS][BATCH];
    real fraction[BANDS][BATCH];
} Crossings;

INLINE void locate(const Plan *plan, int64_t ray, int line, int width, Crossings *restrict at) {
    const real *slope = plan->slope + ray;
    real start[BATCH];
    int32_t pitch = strip_width(plan);
    enter(plan, ray, line, width, start);
    UNROLLED for (int band = 0; band < BANDS; band++)
#pragma omp simd
        for (int k = 0; k < BATCH; k++) {
            real position = start[k] + slope[k] * (band * LINES);
            int32_t pixel = (int32_t)position;
            real fraction = position - pixel;
            /* A hair less steep and less far, so that rounding cannot make a diagonal ray skip a gap. */
            real from = LINES + fraction * (real)(1 - 1e-6), tame = slope[k] * (real)(1 - 4e-6);
            int32_t first = from + tame, second = from + 2 * tame, third = from + 3 * tame;
            int32_t path = band * PATHS + 7 - LINES + 4 * third - 2 * second - first;
            at->entry[band][k] = 4 * (path * pitch + pixel), at->fraction[band][k] = fraction;
        }
    KEEP_IN_MEMORY(*at);
}

INLINE void gather(const Plan *plan, real *restrict strip, int64_t ray, int count, int line, int width,
                   real *restrict sinogram) {
    Crossings at;
    const real *tables = (real *)table_of(plan, strip, 0, 0), *slope = plan->slope + ray, *length = plan->length + ray;
    locate(plan, ray, line, width, &at);
    for (int k = 0; k < count; k += 4) {
        quad sum = NOTHING, parts[4];
        UNROLLED for (int band = 0; band < BANDS; band++) {
            const uint32_t *entry = at.entry[band] + k;
            transpose(QUAD(tables + entry[0]), QUAD(tables + entry[1]), QUAD(tables + entry[2]), QUAD(tables + entry[3]), parts);
            sum += parts[0] + parts[1] * QUAD(at.fraction[band] + k) + parts[2] * QUAD(slope + k);
        }
        sum *= QUAD(length + k);
        if (k + 4 <= count) QUAD(sinogram + ray + k) += sum;
        else for (int i = 0; k + i < count; i++) sinogram[ray + k + i] += sum[i];
    }
}

INLINE void scatter(const Plan *plan, real *restrict strip, int64_t ray, int count, int line, int width,
                    const real *restrict sinogram) {
    Crossings at;
    real *tables = (real *)table_of(plan, strip, 0, 0);
    const real *slope = plan->slope + ray, *length = plan->length + ray;
    locate(plan, ray, line, width, &at);
    for (int k = 0; k < count; k += 4) {
        quad value = {0}, moments[4];
        if (k + 4 <= count) value = QUAD(sinogram + ray + k);
        else for (int i = 0; k + i < count; i++) value[i] = sinogram[ray + k + i];
        value *= QUAD(length + k);
        UNROLLED for (int band = 0; band < BANDS; band++) {
            transpose(value, value * QUAD(at.fraction[band] + k), value * QUAD(slope + k), (quad){0}, moments);
            UNROLLED for (int i = 0; i < 4; i++) QUAD(tables + at.entry[band][k + i]) += moments[i];
        }
    }
}
