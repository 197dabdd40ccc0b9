/* The projector of a volume, its transpose, and FDK's back projection. See VolumeBackend.
 * A column is the slices of one pixel, or the rows of one cell, side by side in memory. */

INLINE vec hat(vec distance) {
#ifdef __AVX__
    if (sizeof(vec) == sizeof(__m256)) {
        __m256 height = 1 - _mm256_andnot_ps(_mm256_set1_ps(-0.0f), *(__m256_u *)&distance);
        height = _mm256_max_ps(height, _mm256_setzero_ps());
        return *(vec *)&height;
    }
#endif
    for (int k = 0; k < LANES; k++) {
        real height = 1 - MAX(distance[k], -distance[k]);
        distance[k] = MAX(height, 0);
    }
    return distance;
}

#define PAD 2 /* the vecs of zeros on either side of a spare column */
#define STRETCH 32

/* Callers pass constants for `taps` where they can, and for whether the values go to one column or to two. */
INLINE void add_taps(const real *old, int count, const int32_t *firsts, const real *distances, int vecs, vec skew,
                     real sharpness, int taps, vec *one, real share, vec *other, real other_share) {
    for (int j = 0; j < vecs; j++) {
        vec distance = skew + distances[j], sum = {0};
        int first = firsts[j], from = taps > LANES ? MAX(-LANES - first, 0) : 0, to = taps > LANES ? MIN(taps, count - first) : taps;
        _Pragma("GCC unroll 8") for (int t = from; t < to; t++) sum += hat(distance - t * sharpness) * *(const vec *)(old + first + t);
        one[j] += other ? share * sum : sum;
        if (other) other[j] += other_share * sum;
    }
}

/* Place k of a new column gains max(0, 1 - sharpness |start + step k - i|) of each of the `count` places i of an old one.
 * Neighbouring places take from about neighbouring ones, so a few shifted loads serve a whole vec, with no gather. */
INLINE void resample(const real *old, int count, real start, real step, real sharpness, int vecs, vec *one, real share,
                     vec *other, real other_share) {
    real reach = 1 / sharpness, drift = (LANES - 1) * (step - 1), lowest = MIN(drift, 0) - reach, stride = LANES * step;
    int taps = (int)MIN(MAX(drift, -drift) + 2 * reach, 1e6f) + 1;
    vec skew;
    for (int k = 0; k < LANES; k++) skew[k] = k;
    skew *= (step - 1) * sharpness;
    /* The vecs that meet the old column at all. */
    real per_vec = 1 / stride;
    real from = (-reach - start - (LANES - 1) * step) * per_vec + 1, to = (count - 1 + reach - start) * per_vec + 1;
    for (int done = MIN(MAX(from, 0), vecs), end = MIN(MAX(to, 0), vecs); done < end; done += STRETCH) {
        int32_t firsts[STRETCH];
        real distances[STRETCH];
        /* A thin slab needs only the first few. */
        for (int some = 0; some < MIN(end - done, STRETCH); some += 8)
#pragma omp simd
        for (int j = some; j < some + 8; j++) {
            real centre = start + stride * (done + j), edge = MAX(centre + lowest, -1e6f);
            edge = MIN(edge, count);
            int32_t truncated = (int32_t)edge;
            firsts[j] = truncated + (truncated <= edge);
            distances[j] = (centre - firsts[j]) * sharpness;
        }
#define TAPS(n) add_taps(old, count, firsts, distances, MIN(end - done, STRETCH), skew, sharpness, n, one + done, share, \
                         other ? other + done : 0, other_share)
        if (taps <= 3) taps <= 2 ? TAPS(2) : TAPS(3);
        else if (taps <= 5) taps == 4 ? TAPS(4) : TAPS(5);
        else if (taps <= 7) taps == 6 ? TAPS(6) : TAPS(7);
        else TAPS(MAX(taps, LANES + 1));
    }
}

/* Columns in the thread's scratch, with room for zeros around each. */
INLINE vec *spare_column(const Plan *plan, vec *scratch, int number) {
    return own_strip(plan, scratch) + number * (MAX(PIXEL_VECS, RAY_VECS) + 2 * PAD) + PAD;
}

static void clear_spare_columns(const Plan *plan, vec *scratch) {
    memset(own_strip(plan, scratch), 0, BLOCK * (MAX(PIXEL_VECS, RAY_VECS) + 2 * PAD) * sizeof(vec));
}

static void clear_padding(const Plan *plan, vec *pixel) {
    for (int64_t i = plan->slices; i < PIXEL_VECS * LANES; i++) ((real *)pixel)[i] = 0;
}

/* Where a ray crosses a line: the two pixels as offsets, their shares, and the slices a row there. */
typedef struct {
    int64_t left, right;
    real left_share, right_share, scale;
} Crossing;

INLINE int crossing(const Plan *plan, const Walk *w, int64_t ray, int64_t line, Crossing *at) {
    real position = plan->intercept[ray] + plan->slope[ray] * line + 1;
    if (line >= w->lines || !(position > 0 && position < w->width + 1)) return 0;
    int64_t right = (int64_t)position;
    real share = position - right, scale = plan->scale[ray] + plan->growth[ray] * line;
    at->left = (line * w->line_stride + MAX(right - 1, 0) * w->stride) * PIXEL_VECS;
    at->right = (line * w->line_stride + MIN(right, w->width - 1) * w->stride) * PIXEL_VECS;
    at->left_share = right > 0 ? 1 - share : 0, at->right_share = right < w->width ? share : 0;
    at->scale = MAX(scale, (real)1e-4);
    return 1;
}

static void gather(const Plan *plan, const Walk *w, const vec *image, int64_t ray, int64_t line, vec *sum, vec *scratch) {
    int found = 0, pixel_vecs = PIXEL_VECS, ray_vecs = RAY_VECS, slices = plan->slices;
    real scales[BLOCK];
    vec *columns[BLOCK], held;
    for (int k = 0; k < LANES; k++) held[k] = (pixel_vecs - 1) * LANES + k < slices;
    for (int j = 0; j < BLOCK; j++) {
        Crossing at;
        if (!crossing(plan, w, ray, line + j, &at)) continue;
        vec *restrict column = columns[found] = spare_column(plan, scratch, found);
        for (int i = 0; i < pixel_vecs; i++) column[i] = at.left_share * image[at.left + i] + at.right_share * image[at.right + i];
        column[pixel_vecs - 1] *= held;
        scales[found++] = at.scale;
    }
    const vec *stretch = (const vec *)plan->stretch + ray % plan->cells * ray_vecs;
    vec *restrict total = spare_column(plan, scratch, BLOCK);
    memset(total, 0, ray_vecs * sizeof(vec));
    for (int j = 0; j < found; j++) {
        real start = plan->plane_slice - plan->plane_row * scales[j];
        if (plan->is_cone) resample((const real *)columns[j], slices, start, scales[j], 1, ray_vecs, total, 1, 0, 0);
        else for (int i = 0; i < ray_vecs; i++) total[i] += columns[j][i];
    }
    for (int i = 0; i < ray_vecs; i++) sum[i] += total[i] * stretch[i] * plan->length[ray];
}

static void scatter(const Plan *plan, const Walk *w, vec *image, int64_t ray, int64_t line, const vec *values, vec *scratch) {
    int pixel_vecs = PIXEL_VECS, ray_vecs = RAY_VECS, rows = plan->detector_rows, is_cone = plan->is_cone;
    const vec *stretch = (const vec *)plan->stretch + ray % plan->cells * ray_vecs;
    vec *column = spare_column(plan, scratch, 0);
    for (int i = 0; i < ray_vecs; i++) column[i] = values[i] * stretch[i] * plan->length[ray];
    for (int j = 0; j < BLOCK; j++) {
        Crossing at;
        if (!crossing(plan, w, ray, line + j, &at)) continue;
        vec *left = image + at.left, *right = image + at.right;
        real step = 1 / at.scale, start = plan->plane_row - plan->plane_slice * step;
        if (is_cone) resample((const real *)column, rows, start, step, at.scale, pixel_vecs, left, at.left_share, right, at.right_share);
        else for (int i = 0; i < pixel_vecs; i++) left[i] += at.left_share * column[i], right[i] += at.right_share * column[i];
    }
}

/* Threads own runs of rays. */
void project(const Plan *plan, const vec *image, vec *sinogram, vec *scratch) {
    TOGETHER {
        clear_spare_columns(plan, scratch);
        EACH_OWN(view, plan->views)
            memset(sinogram + view * plan->cells * RAY_VECS, 0, plan->cells * RAY_VECS * sizeof(vec));
        BARRIER
        for (int steep = 0; steep < 2; steep++) {
            Walk w = walk(plan, steep);
            for (int64_t line = 0; line < w.lines; line += BLOCK) {
                const int32_t *spans = plan->spans + 2 * (line / BLOCK) * plan->runs;
                for (int64_t run = w.first_run + RANK, stride = THREADS; run < w.end_run; run += stride)
                    for (int64_t ray = spans[2 * run]; ray < spans[2 * run + 1]; ray++)
                        gather(plan, &w, image, ray, line, sinogram + ray * RAY_VECS, scratch);
            }
        }
    }
}

/* Threads own lines of the image. */
void backproject(const Plan *plan, const vec *sinogram, vec *image, vec *scratch) {
    TOGETHER {
        clear_spare_columns(plan, scratch);
        EACH_OWN(row, plan->rows)
            memset(image + row * plan->columns * PIXEL_VECS, 0, plan->columns * PIXEL_VECS * sizeof(vec));
        BARRIER
        for (int steep = 0; steep < 2; steep++) {
            Walk w = walk(plan, steep);
            EACH_TAKEN(line, w.lines, BLOCK) {
                const int32_t *spans = plan->spans + 2 * (line / BLOCK) * plan->runs;
                for (int64_t run = w.first_run; run < w.end_run; run++)
                    for (int64_t ray = spans[2 * run]; ray < spans[2 * run + 1]; ray++)
                        scatter(plan, &w, image, ray, line, sinogram + ray * RAY_VECS, scratch);
            }
            BARRIER
        }
        EACH_OWN(pixel, plan->rows * plan->columns) clear_padding(plan, image + pixel * PIXEL_VECS);
    }
}

/* Each view of `padded` has one zero before its cells and two after. */
void smear(const Plan *plan, const vec *restrict padded, vec *restrict image, vec *scratch) {
    int pixel_vecs = PIXEL_VECS, ray_vecs = RAY_VECS;
    TOGETHER {
        clear_spare_columns(plan, scratch);
        vec *column = spare_column(plan, scratch, 0);
        EACH_OWN(row, plan->rows) {
            vec *pixels = image + row * plan->columns * pixel_vecs;
            memset(pixels, 0, plan->columns * pixel_vecs * sizeof(vec));
            for (int64_t view = 0; view < plan->views; view++)
                for (int64_t x = 0; x < plan->columns; x++) {
                    const real *map = plan->shadow_maps + 6 * view;
                    real nearness = 1 / (map[3] * row + map[4] * x + map[5]), step = plan->rows_a_slice * nearness;
                    real position = (map[0] * row + map[1] * x + map[2]) * nearness + 1;
                    if (!(position > 0 && position < plan->cells + 1)) continue;
                    const vec *tap = padded + (view * (plan->cells + 3) + (int64_t)position) * ray_vecs;
                    real right = (position - (int64_t)position) * nearness * nearness, left = nearness * nearness - right;
                    for (int i = 0; i < ray_vecs; i++) column[i] = left * tap[i] + right * tap[ray_vecs + i];
                    vec *pixel = pixels + x * pixel_vecs;
                    real start = plan->plane_row - plan->plane_slice * step;
                    if (plan->is_cone) resample((const real *)column, plan->detector_rows, start, step, 1, pixel_vecs, pixel, 1, 0, 0);
                    else for (int i = 0; i < pixel_vecs; i++) pixel[i] += column[i];
                }
        }
    }
}
