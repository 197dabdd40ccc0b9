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

#define FLAT(array, row) ((real *)((array) + (row) * plan->columns))

/* On entry `extrapolated` holds K^T p. The duals are zero across the far borders, as D is. */
static inline void primal_row(const Plan *plan, const Iteration *it, int64_t row, const real *restrict steps) {
    real *restrict image = FLAT(it->image, row), *restrict extrapolated = FLAT(it->extrapolated, row);
    const real *horizontal = FLAT(it->horizontal, row), *vertical = FLAT(it->vertical, row);
    const real *above = FLAT(it->vertical, row ? row - 1 : plan->rows - 1);
    real relaxation = it->relaxation;
#define PRIMAL(i, left)                                                                              \
    {                                                                                                \
        real force = extrapolated[i] + (left) - horizontal[i] + above[i] - vertical[i];              \
        real moved = image[i] - steps[i] * force, change = MAX(moved, 0) - image[i];                 \
        extrapolated[i] = image[i] + 2 * change;                                                     \
        image[i] += relaxation * change;                                                             \
    }
    for (int i = 0; i < LANES; i++) PRIMAL(i, 0)
#pragma omp simd
    for (int64_t i = LANES; i < plan->columns * LANES; i++) PRIMAL(i, horizontal[i - LANES])
}

static inline void dual_row(const Plan *plan, const Iteration *it, int64_t row, const real *restrict steps) {
    real *restrict horizontal = FLAT(it->horizontal, row), *restrict vertical = FLAT(it->vertical, row);
    const real *image = FLAT(it->extrapolated, row), *bounds = FLAT(it->bounds, row);
    int64_t end = plan->columns * LANES, below = row + 1 < plan->rows ? end : 0;
    real relaxation = it->relaxation;
#define DUAL(i, right, at, edged)                                                                    \
    {                                                                                                \
        real across = at(i + (right)) - at(i), down = at(i + below) - at(i);                         \
        real fa = edged ? edge_across[i] : 0, fd = edged ? edge_down[i] : 0;                         \
        if (edged) {                                                                                 \
            real forgiven = (fa * across + fd * down) / (1 + fa * fa + fd * fd);                     \
            across -= forgiven * fa, down -= forgiven * fd;                                          \
        }                                                                                            \
        real h = horizontal[i] + steps[i] * across, v = vertical[i] + steps[i] * down;               \
        real squared = h * h + v * v + (real)1e-36;                                                  \
        if (edged) squared += (fa * h + fd * v) * (fa * h + fd * v);                                 \
        real size = SQRT(squared), shrink = MIN(bounds[i], size) / size;                             \
        horizontal[i] += relaxation * (h * shrink - horizontal[i]);                                  \
        vertical[i] += relaxation * (v * shrink - vertical[i]);                                      \
    }
#define DUAL_ROW(at, edged)                                                                          \
    {                                                                                                \
        _Pragma("omp simd") for (int64_t i = 0; i < end - LANES; i++) DUAL(i, LANES, at, edged)      \
        for (int64_t i = end - LANES; i < end; i++) DUAL(i, 0, at, edged)                            \
    }
#define PLAIN(i) image[i]
#define ANCHORED(i) (image[i] - anchor[i])
    const real *anchor = it->anchor ? FLAT(it->anchor, row) : 0;
    const real *edge_across = it->edge_across ? FLAT(it->edge_across, row) : 0;
    const real *edge_down = it->edge_down ? FLAT(it->edge_down, row) : 0;
    if (anchor && edge_across) DUAL_ROW(ANCHORED, 1)
    else if (anchor) DUAL_ROW(ANCHORED, 0)
    else if (edge_across) DUAL_ROW(PLAIN, 1)
    else DUAL_ROW(PLAIN, 0)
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
