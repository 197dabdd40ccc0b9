/* Joseph's projector, its transpose, and FBP's back projection.
 * The image is taken BLOCK lines at a time (rows for steep rays, columns for flat ones) into a strip that stays in
 * cache. Each line of the strip has zeros on both sides, so that no tap needs a bounds check. */

typedef struct {
    int64_t lines, width, line_stride, stride, first_run, end_run;
} Walk;

static inline Walk walk(const Plan *plan, int steep) {
    return steep ? (Walk){plan->rows, plan->columns, plan->columns, 1, 0, plan->steep_runs}
                 : (Walk){plan->columns, plan->rows, 1, plan->columns, plan->steep_runs, plan->runs};
}

static inline int64_t strip_pitch(const Plan *plan) { return MAX(plan->rows, plan->columns) + 3; }

static inline vec *own_strip(const Plan *plan, vec *scratch) {
    return scratch + omp_get_thread_num() * 2 * BLOCK * strip_pitch(plan);
}

/* Where BATCH rays cross each line of the strip. Both directions use this, so that they are exact transposes.
 * It is vectorised across rays, and the loops that follow across slices. The tables end in BATCH spare entries. */
static inline void locate(const Plan *plan, int64_t ray, int line, int width, int32_t index[restrict BLOCK][BATCH],
                          real fraction[restrict BLOCK][BATCH]) {
    const real *intercept = plan->intercept + ray, *slope = plan->slope + ray;
    int32_t pitch = strip_pitch(plan);
    real last = width + 1;
#pragma omp simd
    for (int k = 0; k < BATCH; k++)
#pragma GCC unroll 16
        for (int j = 0; j < BLOCK; j++) {
            real position = intercept[k] + 1 + slope[k] * (line + j);
            position = MAX(position, 0);
            position = MIN(position, last);
            int32_t left = (int32_t)position;
            index[j][k] = (left + j * pitch) * LANES;
            fraction[j][k] = position - left;
        }
}

static inline void gather(const Plan *plan, const vec *restrict strip, int64_t first, int64_t end, int line,
                          int width, vec *restrict sinogram) {
    int32_t index[BLOCK][BATCH];
    real fraction[BLOCK][BATCH];
    const real *length = plan->length;
    for (int64_t ray = first; ray < end; ray += BATCH) {
        int count = MIN(BATCH, end - ray);
        locate(plan, ray, line, width, index, fraction);
        for (int k = 0; k < count; k++) {
            vec left = {0}, rise = {0};
#pragma GCC unroll 16
            for (int j = 0; j < BLOCK; j++) {
                const vec *tap = (const vec *)((const real *)strip + index[j][k]);
                left += tap[0];
                rise += fraction[j][k] * (tap[1] - tap[0]);
            }
            sinogram[ray + k] += (left + rise) * length[ray + k];
        }
    }
}

static inline void scatter(const Plan *plan, vec *restrict strip, int64_t first, int64_t end, int line, int width,
                           const vec *restrict sinogram) {
    int32_t index[BLOCK][BATCH];
    real fraction[BLOCK][BATCH];
    const real *length = plan->length;
    for (int64_t ray = first; ray < end; ray += BATCH) {
        int count = MIN(BATCH, end - ray);
        locate(plan, ray, line, width, index, fraction);
        for (int k = 0; k < count; k++) {
            vec value = sinogram[ray + k] * length[ray + k];
#pragma GCC unroll 16
            for (int j = 0; j < BLOCK; j++) {
                vec *tap = (vec *)((real *)strip + index[j][k]);
                vec right = fraction[j][k] * value;
                tap[0] += value - right;
                tap[1] += right;
            }
        }
    }
}

/* Threads own runs of rays. */
void project(const Plan *plan, const vec *image, vec *sinogram, vec *scratch) {
    int64_t pitch = strip_pitch(plan);
#pragma omp parallel num_threads(plan->threads)
    {
        vec *strip = own_strip(plan, scratch);
#pragma omp for
        for (int64_t view = 0; view < plan->views; view++)
            memset(sinogram + view * plan->cells, 0, plan->cells * sizeof(vec));
        int64_t own_first, own_end;
        share(plan->runs, &own_first, &own_end);
        for (int steep = 0; steep < 2; steep++) {
            Walk w = walk(plan, steep);
            int64_t first_run = MAX(own_first, w.first_run), end_run = MIN(own_end, w.end_run);
            if (first_run >= end_run) continue;
            for (int64_t line = 0; line < w.lines; line += BLOCK) {
                int64_t lines = MIN(BLOCK, w.lines - line);
                if (line == 0 || lines < BLOCK) memset(strip, 0, BLOCK * pitch * sizeof(vec));
                for (int64_t i = 0; i < w.width; i++)
                    for (int64_t j = 0; j < lines; j++)
                        strip[j * pitch + i + 1] = image[(line + j) * w.line_stride + i * w.stride];
                const int32_t *spans = plan->spans + 2 * (line / BLOCK) * plan->runs;
                for (int64_t run = first_run; run < end_run; run++)
                    gather(plan, strip, spans[2 * run], spans[2 * run + 1], line, w.width, sinogram);
            }
        }
    }
}

/* Threads own lines of the image. */
void backproject(const Plan *plan, const vec *sinogram, vec *image, vec *scratch) {
    int64_t pitch = strip_pitch(plan);
#pragma omp parallel num_threads(plan->threads)
    for (int steep = 0; steep < 2; steep++) {
        vec *strip = own_strip(plan, scratch);
        Walk w = walk(plan, steep);
#pragma omp for schedule(dynamic)
        for (int64_t line = 0; line < w.lines; line += BLOCK) {
            memset(strip, 0, BLOCK * pitch * sizeof(vec));
            const int32_t *spans = plan->spans + 2 * (line / BLOCK) * plan->runs;
            for (int64_t run = w.first_run; run < w.end_run; run++)
                scatter(plan, strip, spans[2 * run], spans[2 * run + 1], line, w.width, sinogram);
            int64_t lines = MIN(BLOCK, w.lines - line);
            for (int64_t i = 0; i < w.width; i++)
                for (int64_t j = 0; j < lines; j++) {
                    vec *pixel = image + (line + j) * w.line_stride + i * w.stride;
                    *pixel = steep ? *pixel + strip[j * pitch + i + 1] : strip[j * pitch + i + 1];
                }
        }
    }
}

/* Each view of `padded` has one zero before its cells and two after. */
void smear(const Plan *plan, const vec *restrict padded, vec *restrict image) {
    real last = plan->cells + 1;
#pragma omp parallel for num_threads(plan->threads)
    for (int64_t row = 0; row < plan->rows; row++) {
        vec *pixels = image + row * plan->columns;
        memset(pixels, 0, plan->columns * sizeof(vec));
        for (int64_t view = 0; view < plan->views; view++) {
            const real *map = plan->shadow_maps + 6 * view;
            const vec *cells = padded + view * (plan->cells + 3);
            for (int first = 0; first < plan->columns; first += BATCH) {
                int count = MIN(BATCH, plan->columns - first);
                int32_t left[BATCH];
                real fraction[BATCH], weight[BATCH];
#pragma omp simd
                for (int k = 0; k < count; k++) {
                    real nearness = 1 / (map[3] * row + map[4] * (first + k) + map[5]);
                    real position = (map[0] * row + map[1] * (first + k) + map[2]) * nearness + 1;
                    position = MAX(position, 0);
                    position = MIN(position, last);
                    left[k] = (int32_t)position;
                    fraction[k] = position - left[k];
                    weight[k] = nearness * nearness;
                }
                for (int k = 0; k < count; k++)
                    pixels[first + k] += weight[k] * (cells[left[k]] + fraction[k] * (cells[left[k] + 1] - cells[left[k]]));
            }
        }
    }
}
