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

INLINE vec by_sign(vec sign, vec negative, vec positive) {
#ifdef __AVX__
    if (sizeof(vec) == sizeof(__m256)) {
        __m256 chosen = _mm256_blendv_ps(*(__m256_u *)&positive, *(__m256_u *)&negative, *(__m256_u *)&sign);
        return *(vec *)&chosen;
    }
#endif
    for (int k = 0; k < LANES; k++) positive[k] = sign[k] < 0 ? negative[k] : positive[k];
    return positive;
}

#define PAD 2 /* the vecs of zeros on either side of a spare column */
#define STRETCH 32

/* Columns to resample at about the same step, such as those where one ray crosses the lines of a block. They share
 * their bounds and their count of taps, so the set-up and its branches are paid once for all.
 * Place k of a new column gains max(0, 1 - sharpness |start + step k - i|) of each place i of an old one. */
typedef struct {
    int count;
    real start[BLOCK], step[BLOCK], sharpness[BLOCK], left_share[BLOCK], right_share[BLOCK];
    const real *old[BLOCK];
    vec *left[BLOCK], *right[BLOCK];
} Columns;

/* Neighbouring places take from about neighbouring ones, so a few shifted loads serve a whole vec, with no gather. */
INLINE vec tapped(const real *old, int places, int first, vec distance, real sharpness, int taps, int interpolates) {
    const real *tap = old + first;
    if (interpolates && taps <= LANES) {
        /* A broken line through the second tap, which bends again at each later one. */
        vec middle = *(const vec *)(tap + 1), past = distance - 1, rise = *(const vec *)(tap + 2) - middle;
        vec sum = middle + past * by_sign(past, middle - *(const vec *)tap, rise);
        _Pragma("GCC unroll 8") for (int t = 2; t + 1 < taps; t++) {
            vec next = *(const vec *)(tap + t + 1) - *(const vec *)(tap + t);
            past -= 1;
            sum += by_sign(past, (vec){0}, past) * (next - rise);
            rise = next;
        }
        return sum;
    }
    int from = taps > LANES ? MAX(-LANES - first, 0) : 0, to = taps > LANES ? MIN(taps, places - first) : taps;
    vec sum = {0};
    _Pragma("GCC unroll 8") for (int t = from; t < to; t++) sum += hat(distance - t * sharpness) * *(const vec *)(tap + t);
    return sum;
}

/* Callers pass constants for `taps` where they can. With a `total`, all columns are interpolated into it. Without, each
 * goes to its left and its right. */
INLINE void add_taps(const Columns *at, int places, const real *lowest, int from, int to, int taps, vec *restrict total) {
    /* Before this, and after `places`, every tap reads zeros. */
    const real earliest = -LANES - taps;
    for (; from < to; from += STRETCH) {
        int32_t firsts[STRETCH][BLOCK];
        real distances[STRETCH][BLOCK];
        int vecs = MIN(to - from, STRETCH);
        for (int j = 0; j < vecs; j++)
#pragma omp simd
            for (int c = 0; c < BLOCK; c++) {
                real centre = at->start[c] + at->step[c] * (LANES * (from + j)), edge = MAX(centre + lowest[c], earliest);
                edge = MIN(edge, places - 1);
                int32_t truncated = (int32_t)edge;
                firsts[j][c] = truncated + (truncated <= edge);
                distances[j][c] = (centre - firsts[j][c]) * at->sharpness[c];
            }
        for (int c = 0; c < at->count; c++) {
            const real *old = at->old[c], sharpness = total ? 1 : at->sharpness[c];
            const real left_share = at->left_share[c], right_share = at->right_share[c];
            vec *left = total ? total + from : at->left[c] + from, *right = total ? 0 : at->right[c] + from, skew;
            for (int k = 0; k < LANES; k++) skew[k] = k;
            skew *= (at->step[c] - 1) * sharpness;
            for (int j = 0; j < vecs; j++) {
                vec sum = tapped(old, places, firsts[j][c], skew + distances[j][c], sharpness, taps, total != 0);
                if (total) left[j] += sum;
                else left[j] += left_share * sum, right[j] += right_share * sum;
            }
        }
    }
}

/* Of old columns with `places` values, to new ones of `vecs`. */
INLINE void resample(Columns *at, int places, int vecs, vec *total) {
    if (!at->count) return;
    for (int c = at->count; c < BLOCK; c++)
        at->start[c] = at->start[0], at->step[c] = at->step[0], at->sharpness[c] = at->sharpness[0];
    real lowest[BLOCK];
    int taps = 0, from = vecs, to = 0;
#pragma omp simd reduction(max : taps, to) reduction(min : from)
    for (int c = 0; c < BLOCK; c++) {
        real reach = 1 / at->sharpness[c], drift = (LANES - 1) * (at->step[c] - 1), per_vec = 1 / (LANES * at->step[c]);
        lowest[c] = MIN(drift, 0) - reach;
        /* The vecs that meet the old column at all. */
        real first = (-reach - at->start[c] - (LANES - 1) * at->step[c]) * per_vec + 1;
        real end = (places - 1 + reach - at->start[c]) * per_vec + 1;
        int own_taps = (int)MIN(MAX(drift, -drift) + 2 * reach, 1e6f) + 1;
        int own_from = (int)MIN(MAX(first, 0), vecs), own_to = (int)MIN(MAX(end, 0), vecs);
        taps = MAX(taps, own_taps), from = MIN(from, own_from), to = MAX(to, own_to);
    }
#define TAPS(n) add_taps(at, places, lowest, from, to, n, total)
    if (taps <= 3) TAPS(3);
    else if (taps <= 5) taps == 4 ? TAPS(4) : TAPS(5);
    else if (taps <= 7) taps == 6 ? TAPS(6) : TAPS(7);
    else TAPS(MAX(taps, LANES + 1));
}

INLINE void add_column(Columns *at, const vec *old, real start, real step, real sharpness) {
    int c = at->count++;
    at->old[c] = (const real *)old, at->start[c] = start, at->step[c] = step, at->sharpness[c] = sharpness;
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
    int pixel_vecs = PIXEL_VECS, ray_vecs = RAY_VECS, slices = plan->slices;
    Columns crossed;
    vec held, *total = spare_column(plan, scratch, BLOCK), *column = spare_column(plan, scratch, 0);
    const int64_t spacing = (total - column) / BLOCK;
    crossed.count = 0;
    for (int k = 0; k < LANES; k++) held[k] = (pixel_vecs - 1) * LANES + k < slices;
    memset(total, 0, ray_vecs * sizeof(vec));
    for (int j = 0; j < BLOCK; j++, column += spacing) {
        Crossing at;
        if (!crossing(plan, w, ray, line + j, &at)) continue;
        const vec *restrict left = image + at.left, *restrict right = image + at.right;
        for (int i = 0; i < pixel_vecs; i++) column[i] = at.left_share * left[i] + at.right_share * right[i];
        column[pixel_vecs - 1] *= held;
        if (plan->is_cone) add_column(&crossed, column, plan->plane_slice - plan->plane_row * at.scale, at.scale, 1);
        else for (int i = 0; i < ray_vecs; i++) total[i] += column[i];
    }
    resample(&crossed, slices, ray_vecs, total);
    const vec *stretch = (const vec *)plan->stretch + ray % plan->cells * ray_vecs;
    const real length = plan->length[ray];
    for (int i = 0; i < ray_vecs; i++) sum[i] += total[i] * stretch[i] * length;
}

static void scatter(const Plan *plan, const Walk *w, vec *image, int64_t ray, int64_t line, const vec *values, vec *scratch) {
    int pixel_vecs = PIXEL_VECS, ray_vecs = RAY_VECS;
    const vec *stretch = (const vec *)plan->stretch + ray % plan->cells * ray_vecs;
    const real length = plan->length[ray];
    Columns crossed;
    vec *column = spare_column(plan, scratch, 0);
    crossed.count = 0;
    for (int i = 0; i < ray_vecs; i++) column[i] = values[i] * stretch[i] * length;
    for (int j = 0; j < BLOCK; j++) {
        Crossing at;
        if (!crossing(plan, w, ray, line + j, &at)) continue;
        int c = crossed.count;
        vec *left = crossed.left[c] = image + at.left, *right = crossed.right[c] = image + at.right;
        real step = 1 / at.scale;
        crossed.left_share[c] = at.left_share, crossed.right_share[c] = at.right_share;
        if (plan->is_cone) add_column(&crossed, column, plan->plane_row - plan->plane_slice * step, step, at.scale);
        else for (int i = 0; i < pixel_vecs; i++) left[i] += at.left_share * column[i], right[i] += at.right_share * column[i];
    }
    resample(&crossed, plan->detector_rows, pixel_vecs, 0);
}

#define WINDOW_BYTES (96 << 10)

/* A block of lines is crossed in windows that stay in the cache while every view passes through them. */
INLINE int windows(const Plan *plan, const Walk *w) { return 1 + BLOCK * w->width * PIXEL_VECS * sizeof(vec) / WINDOW_BYTES; }

/* The share of a run's rays that cross the block in about this window. */
INLINE void in_window(const Plan *plan, const int32_t *span, int64_t line, int window, int count, int64_t *ray, int64_t *end) {
    int64_t first = span[0], rays = MAX(span[1] - first, 0), last = first + rays - 1;
    if (rays && plan->intercept[first] + plan->slope[first] * line > plan->intercept[last] + plan->slope[last] * line)
        window = count - 1 - window;
    *ray = first + rays * window / count, *end = first + rays * (window + 1) / count;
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
                for (int window = 0, count = windows(plan, &w); window < count; window++)
                    for (int64_t run = w.first_run + RANK, stride = THREADS, ray, end; run < w.end_run; run += stride)
                        for (in_window(plan, spans + 2 * run, line, window, count, &ray, &end); ray < end; ray++)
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
                for (int window = 0, count = windows(plan, &w); window < count; window++)
                    for (int64_t run = w.first_run, ray, end; run < w.end_run; run++)
                        for (in_window(plan, spans + 2 * run, line, window, count, &ray, &end); ray < end; ray++)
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
        EACH_OWN(row, plan->rows) {
            vec *pixels = image + row * plan->columns * pixel_vecs;
            memset(pixels, 0, plan->columns * pixel_vecs * sizeof(vec));
            for (int64_t block = 0; block < plan->views; block += BLOCK)
                for (int64_t x = 0; x < plan->columns; x++) {
                    vec *pixel = pixels + x * pixel_vecs;
                    Columns seen;
                    seen.count = 0;
                    for (int64_t view = block; view < MIN(block + BLOCK, plan->views); view++) {
                        const real *map = plan->shadow_maps + 6 * view;
                        real nearness = 1 / (map[3] * row + map[4] * x + map[5]), step = plan->rows_a_slice * nearness;
                        real position = (map[0] * row + map[1] * x + map[2]) * nearness + 1;
                        if (!(position > 0 && position < plan->cells + 1)) continue;
                        const vec *tap = padded + (view * (plan->cells + 3) + (int64_t)position) * ray_vecs;
                        real right = (position - (int64_t)position) * nearness * nearness, left = nearness * nearness - right;
                        vec *column = spare_column(plan, scratch, seen.count);
                        for (int i = 0; i < ray_vecs; i++) column[i] = left * tap[i] + right * tap[ray_vecs + i];
                        if (plan->is_cone) add_column(&seen, column, plan->plane_row - plan->plane_slice * step, step, 1);
                        else for (int i = 0; i < pixel_vecs; i++) pixel[i] += column[i];
                    }
                    resample(&seen, plan->detector_rows, pixel_vecs, pixel);
                }
        }
    }
}

/* The transpose of `smear`. Threads own views. */
void smear_adjoint(const Plan *plan, const vec *restrict image, vec *restrict padded, vec *scratch) {
    int pixel_vecs = PIXEL_VECS, ray_vecs = RAY_VECS;
    int64_t pixels = plan->rows * plan->columns, width = (plan->cells + 3) * ray_vecs;
    TOGETHER {
        clear_spare_columns(plan, scratch);
        EACH_OWN(view, plan->views) memset(padded + view * width, 0, width * sizeof(vec));
        for (int64_t block = 0; block < pixels; block += BLOCK) {
            int count = MIN(BLOCK, pixels - block);
            for (int c = 0; c < count; c++)
                memcpy(spare_column(plan, scratch, c), image + (block + c) * pixel_vecs, plan->slices * sizeof(real));
            EACH_OWN(view, plan->views) {
                const real *map = plan->shadow_maps + 6 * view;
                Columns seen;
                seen.count = 0;
                for (int64_t c = 0, row = block / plan->columns, x = block % plan->columns; c < count; c++, x++) {
                    if (x == plan->columns) x = 0, row++;
                    real nearness = 1 / (map[3] * row + map[4] * x + map[5]), step = plan->rows_a_slice * nearness;
                    real position = (map[0] * row + map[1] * x + map[2]) * nearness + 1;
                    if (!(position > 0 && position < plan->cells + 1)) continue;
                    vec *tap = padded + view * width + (int64_t)position * ray_vecs, *column = spare_column(plan, scratch, c);
                    real right = (position - (int64_t)position) * nearness * nearness, left = nearness * nearness - right;
                    seen.left[seen.count] = tap, seen.right[seen.count] = tap + ray_vecs;
                    seen.left_share[seen.count] = left, seen.right_share[seen.count] = right;
                    if (plan->is_cone) add_column(&seen, column, plan->plane_slice - plan->plane_row / step, 1 / step, step);
                    else for (int i = 0; i < ray_vecs; i++) tap[i] += left * column[i], tap[ray_vecs + i] += right * column[i];
                }
                resample(&seen, plan->slices, ray_vecs, 0);
            }
        }
    }
}
