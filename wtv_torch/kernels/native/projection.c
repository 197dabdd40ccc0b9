/* Joseph's projector, its transpose, and FBP's back projection.
 * Each block of lines is copied into a strip that stays in cache. tile.c or one_slice.c says how rays cross it. */

/* Runs `first` to `end` cross the strip, a batch of rays at a time. */
INLINE void cross(const Plan *plan, vec *strip, int64_t first, int64_t end, int line, int width, vec *sinogram,
                  int adjoint) {
    const int32_t *spans = plan->spans + 2 * (line / BLOCK) * plan->runs;
    for (int64_t run = first; run < end; run++)
        for (int64_t ray = spans[2 * run], last = spans[2 * run + 1]; ray < last; ray += BATCH) {
            if (adjoint) scatter(plan, strip, ray, MIN(last - ray, BATCH), line, width, sinogram);
            else gather(plan, strip, ray, MIN(last - ray, BATCH), line, width, sinogram);
        }
}

/* Threads own runs of rays. */
void project(const Plan *plan, const vec *image, vec *sinogram, vec *scratch) {
    TOGETHER {
        vec *strip = own_strip(plan, scratch);
        EACH_OWN(view, plan->views)
            memset(sinogram + view * plan->cells, 0, plan->cells * sizeof(vec));
        BARRIER
        int64_t own_first, own_end;
        share(plan->runs, &own_first, &own_end);
        for (int steep = 0; steep < 2; steep++) {
            Walk w = walk(plan, steep);
            int64_t first_run = MAX(own_first, w.first_run), end_run = MIN(own_end, w.end_run);
            if (first_run >= end_run) continue;
            for (int64_t line = 0; line < w.lines; line += BLOCK) {
                int64_t lines = MIN(BLOCK, w.lines - line);
                if (line == 0 || lines < BLOCK) memset(strip, 0, BLOCK * strip_width(plan) * sizeof(vec));
                for (int64_t i = 0; i < w.width; i++)
                    for (int64_t j = 0; j < lines; j++)
                        lay(plan, strip, i + MARGIN, j, image + (line + j) * w.line_stride + i * w.stride);
                before_gather(plan, strip, w.width);
                cross(plan, strip, first_run, end_run, line, w.width, sinogram, 0);
            }
        }
    }
}

/* Threads own lines of the image. */
void backproject(const Plan *plan, const vec *sinogram, vec *image, vec *scratch) {
    TOGETHER for (int steep = 0; steep < 2; steep++) {
        vec *strip = own_strip(plan, scratch);
        Walk w = walk(plan, steep);
        EACH_TAKEN(line, w.lines, BLOCK) {
            before_scatter(plan, strip);
            cross(plan, strip, w.first_run, w.end_run, line, w.width, (vec *)sinogram, 1);
            after_scatter(plan, strip, w.width);
            int64_t lines = MIN(BLOCK, w.lines - line);
            for (int64_t i = 0; i < w.width; i++)
                for (int64_t j = 0; j < lines; j++) {
                    part *pixel = (part *)(image + (line + j) * w.line_stride + i * w.stride);
                    EACH_PART {
                        part sum = scattered(plan, strip, i + MARGIN, j, p);
                        pixel[p] = steep ? pixel[p] + sum : sum;
                    }
                }
        }
        BARRIER
    }
}

/* For `count` pixels of a row: the cell on the left of each one's shadow, the way to the next, and the weight. */
typedef struct {
    int32_t left[BATCH];
    real fraction[BATCH], weight[BATCH];
} Shadows;

INLINE void cast(const Plan *plan, int64_t view, int64_t row, int first, int count, Shadows *restrict shadows) {
    const real *map = plan->shadow_maps + 6 * view;
    real last = plan->cells + 1;
#pragma omp simd
    for (int k = 0; k < count; k++) {
        real nearness = 1 / (map[3] * row + map[4] * (first + k) + map[5]);
        real position = (map[0] * row + map[1] * (first + k) + map[2]) * nearness + 1;
        position = MAX(position, 0);
        position = MIN(position, last);
        shadows->left[k] = (int32_t)position;
        shadows->fraction[k] = position - shadows->left[k];
        shadows->weight[k] = nearness * nearness;
    }
}

/* Each view of `padded` has one zero before its cells and two after. */
void smear(const Plan *plan, const vec *restrict padded, vec *restrict image) {
    TOGETHER EACH_OWN(row, plan->rows) {
        vec *pixels = image + row * plan->columns;
        memset(pixels, 0, plan->columns * sizeof(vec));
        for (int64_t view = 0; view < plan->views; view++) {
            const vec *cells = padded + view * (plan->cells + 3);
            for (int first = 0; first < plan->columns; first += BATCH) {
                int count = MIN(BATCH, plan->columns - first);
                Shadows at;
                cast(plan, view, row, first, count, &at);
                for (int k = 0; k < count; k++) {
                    part *pixel = (part *)(pixels + first + k);
                    const part *tap = (const part *)(cells + at.left[k]);
                    EACH_PART pixel[p] += at.weight[k] * (tap[p] + at.fraction[k] * (tap[PARTS + p] - tap[p]));
                }
            }
        }
    }
}

/* Its transpose, for FBP's gradient. Threads own views. */
void smear_adjoint(const Plan *plan, const vec *restrict image, vec *restrict padded) {
    TOGETHER EACH_OWN(view, plan->views) {
        vec *cells = padded + view * (plan->cells + 3);
        memset(cells, 0, (plan->cells + 3) * sizeof(vec));
        for (int64_t row = 0; row < plan->rows; row++)
            for (int first = 0; first < plan->columns; first += BATCH) {
                int count = MIN(BATCH, plan->columns - first);
                Shadows at;
                cast(plan, view, row, first, count, &at);
                for (int k = 0; k < count; k++) {
                    const part *pixel = (const part *)(image + row * plan->columns + first + k);
                    part *tap = (part *)(cells + at.left[k]);
                    real right = at.weight[k] * at.fraction[k], left = at.weight[k] - right;
                    EACH_PART tap[p] += left * pixel[p], tap[PARTS + p] += right * pixel[p];
                }
            }
    }
}

/* Between LANES slices of `size` values each and one tile. torch takes several times as long over this. */
void interleave(const Plan *plan, const real *restrict slices, real *restrict tile, int64_t size) {
    TOGETHER EACH_OWN(piece, (size + 63) / 64) {
        int64_t first = 64 * piece;
        real block[LANES][64];
        int count = MIN(64, size - first);
        for (int lane = 0; lane < LANES; lane++) memcpy(block[lane], slices + lane * size + first, count * sizeof(real));
        for (int i = 0; i < count; i++) UNROLLED
            for (int lane = 0; lane < LANES; lane++) tile[(first + i) * LANES + lane] = block[lane][i];
    }
}

void deinterleave(const Plan *plan, const real *restrict tile, real *restrict slices, int64_t size) {
    TOGETHER EACH_OWN(piece, (size + 63) / 64) {
        int64_t first = 64 * piece;
        real block[LANES][64];
        int count = MIN(64, size - first);
        for (int i = 0; i < count; i++) UNROLLED
            for (int lane = 0; lane < LANES; lane++) block[lane][i] = tile[(first + i) * LANES + lane];
        for (int lane = 0; lane < LANES; lane++) memcpy(slices + lane * size + first, block[lane], count * sizeof(real));
    }
}
