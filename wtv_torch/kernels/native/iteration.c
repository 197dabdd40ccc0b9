/* One Chambolle-Pock iteration in place: the fused form of `iterate` in solver/iteration.py. */

/* Mirrored by `Iteration` in backend.py. The anchor, the ray scales and the edges may be null. */
typedef struct {
    vec *image, *extrapolated, *data_dual, *horizontal, *vertical, *misfit;
    const vec *sinogram, *bounds, *anchor, *ray_scales, *edge_across, *edge_down;
    const vec *primal_step, *data_gain, *gradient_step;
    const real *filter; /* the centre tap, POLES gains, POLES decays */
    double relaxation;
} Iteration;

/* Relaxation halves what should be zero for ever, and subnormal numbers are a hundred times slower. */
static inline unsigned flush_subnormals(void) {
#ifdef __SSE__
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);
    return mode;
#else
    return 0;
#endif
}

static inline void restore_mode(unsigned mode) {
#ifdef __SSE__
    _mm_setcsr(mode);
#endif
}

#define INLINE static inline __attribute__((always_inline))

/* A row of a packed image as plain numbers, or null for an array that the problem does not have. */
INLINE real *row_of(const Plan *plan, const vec *array, int64_t row) {
    return array ? (real *)(array + row * plan->columns) : 0;
}

INLINE void primal_value(real *image, real *extrapolated, real divergence, real step, real relaxation) {
    real moved = *image - step * (*extrapolated - divergence), change = MAX(moved, 0) - *image;
    *extrapolated = *image + 2 * change;
    *image += relaxation * change;
}

/* On entry `extrapolated` holds K^T p. The duals are zero across the far borders, as D is. */
static inline void primal_row(const Plan *plan, const Iteration *it, int64_t row, const real *restrict steps) {
    real *restrict image = row_of(plan, it->image, row), *restrict extrapolated = row_of(plan, it->extrapolated, row);
    const real *horizontal = row_of(plan, it->horizontal, row), *vertical = row_of(plan, it->vertical, row);
    const real *above = row_of(plan, it->vertical, row ? row - 1 : plan->rows - 1);
    real relaxation = it->relaxation;
    for (int i = 0; i < LANES; i++)
        primal_value(image + i, extrapolated + i, horizontal[i] + vertical[i] - above[i], steps[i], relaxation);
#pragma omp simd
    for (int64_t i = LANES; i < plan->columns * LANES; i++) {
        real divergence = horizontal[i] - horizontal[i - LANES] + vertical[i] - above[i];
        primal_value(image + i, extrapolated + i, divergence, steps[i], relaxation);
    }
}

/* Values `first` to `end` of a row, whose neighbours lie `right` and `below` further on. Each caller passes constants
 * for `anchored` and `edged`, so the compiler makes one loop for each kind of penalty, with no branch in it. */
INLINE void dual_stretch(const Plan *plan, const Iteration *it, int64_t row, const real *restrict steps, int64_t first,
                         int64_t end, int64_t right, int anchored, int edged) {
    real *restrict horizontal = row_of(plan, it->horizontal, row), *restrict vertical = row_of(plan, it->vertical, row);
    const real *image = row_of(plan, it->extrapolated, row), *bounds = row_of(plan, it->bounds, row);
    const real *anchor = row_of(plan, it->anchor, row);
    const real *edge_across = row_of(plan, it->edge_across, row), *edge_down = row_of(plan, it->edge_down, row);
    int64_t below = row + 1 < plan->rows ? plan->columns * LANES : 0;
    real relaxation = it->relaxation;
#pragma omp simd
    for (int64_t i = first; i < end; i++) {
        real across = image[i + right] - image[i], down = image[i + below] - image[i];
        if (anchored) across -= anchor[i + right] - anchor[i], down -= anchor[i + below] - anchor[i];
        real fa = edged ? edge_across[i] : 0, fd = edged ? edge_down[i] : 0;
        if (edged) {
            real forgiven = (fa * across + fd * down) / (1 + fa * fa + fd * fd);
            across -= forgiven * fa, down -= forgiven * fd;
        }
        real h = horizontal[i] + steps[i] * across, v = vertical[i] + steps[i] * down;
        real squared = h * h + v * v + (real)1e-36;
        if (edged) squared += (fa * h + fd * v) * (fa * h + fd * v);
        real size = SQRT(squared), shrink = MIN(bounds[i], size) / size;
        horizontal[i] += relaxation * (h * shrink - horizontal[i]);
        vertical[i] += relaxation * (v * shrink - vertical[i]);
    }
}

INLINE void dual_row_of_kind(const Plan *plan, const Iteration *it, int64_t row, const real *steps, int anchored,
                             int edged) {
    int64_t last = (plan->columns - 1) * LANES;
    dual_stretch(plan, it, row, steps, 0, last, LANES, anchored, edged);
    dual_stretch(plan, it, row, steps, last, last + LANES, 0, anchored, edged);
}

static inline void dual_row(const Plan *plan, const Iteration *it, int64_t row, const real *steps) {
    if (it->anchor && it->edge_across) dual_row_of_kind(plan, it, row, steps, 1, 1);
    else if (it->anchor) dual_row_of_kind(plan, it, row, steps, 1, 0);
    else if (it->edge_across) dual_row_of_kind(plan, it, row, steps, 0, 1);
    else dual_row_of_kind(plan, it, row, steps, 0, 0);
}

/* One sweep updates the image and, a row behind, the gradient's dual, so each array crosses the cache once. */
static void image_step(const Plan *plan, const Iteration *it, vec *scratch) {
#pragma omp parallel num_threads(plan->threads)
    {
        unsigned mode = flush_subnormals();
        vec *primal_steps = own_strip(plan, scratch), *dual_steps = primal_steps + plan->columns;
        for (int64_t i = 0; i < plan->columns; i++) primal_steps[i] = *it->primal_step, dual_steps[i] = *it->gradient_step;
        int64_t first, end;
        share(plan->rows, &first, &end);
        for (int64_t row = first; row < end; row++) {
            primal_row(plan, it, row, (real *)primal_steps);
            if (row > first) dual_row(plan, it, row - 1, (real *)dual_steps);
        }
#pragma omp barrier
        if (end > first) dual_row(plan, it, end - 1, (real *)dual_steps);
        restore_mode(mode);
    }
}

/* On entry `misfit` holds the projection. The filter is a sum of two-sided exponentials: two recursive passes. */
static void data_step(const Plan *plan, const Iteration *it) {
    const real *gains = it->filter + 1, *decays = gains + POLES;
    vec gain = *it->data_gain * (real)it->relaxation;
#pragma omp parallel num_threads(plan->threads)
    {
        unsigned mode = flush_subnormals();
#pragma omp for
        for (int64_t view = 0; view < plan->views; view++) {
            int64_t first = view * plan->cells, end = first + plan->cells;
            vec *restrict misfit = it->misfit, *restrict dual = it->data_dual;
            vec rising[POLES] = {0}, falling[POLES] = {0};
            for (int64_t i = first; i < end; i++) {
                vec value = (it->ray_scales ? misfit[i] * it->ray_scales[i] : misfit[i]) - it->sinogram[i] - dual[i];
                vec sum = it->filter[0] * value;
                misfit[i] = value;
                for (int j = 0; j < POLES; j++) sum += gains[j] * rising[j], rising[j] = decays[j] * (rising[j] + value);
                dual[i] += gain * sum;
            }
            for (int64_t i = end - 1; i >= first; i--) {
                vec sum = {0};
                for (int j = 0; j < POLES; j++) sum += gains[j] * falling[j], falling[j] = decays[j] * (falling[j] + misfit[i]);
                dual[i] += gain * sum;
            }
        }
        restore_mode(mode);
    }
}

void iterate(const Plan *plan, const Iteration *it, vec *scratch) {
    if (it->ray_scales) {
#pragma omp parallel for num_threads(plan->threads)
        for (int64_t i = 0; i < plan->views * plan->cells; i++) it->misfit[i] = it->data_dual[i] * it->ray_scales[i];
    }
    backproject(plan, it->ray_scales ? it->misfit : it->data_dual, it->extrapolated, scratch);
    image_step(plan, it, scratch);
    project(plan, it->extrapolated, it->misfit, scratch);
    data_step(plan, it);
}
