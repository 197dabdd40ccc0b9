/* One Chambolle-Pock iteration in place: the fused form of `iterate` in solver/iteration.py. */

/* Mirrored by `Iteration` in backend.py. What the problem does not have is null. */
typedef struct {
    vec *image, *extrapolated, *data_dual, *horizontal, *vertical, *misfit, *unfiltered_dual, *deep;
    const vec *sinogram, *bounds, *anchor, *ray_scales, *edge_across, *edge_down, *edge_deep;
    const vec *primal_step, *data_gain, *gradient_step, *smooth_error, *coupling;
    const real *filter; /* the centre tap, POLES gains, POLES decays */
    double relaxation;
    int64_t sweeps;
    vec *sums; /* null, or for each row: the image's change, the image and the dual's change; then each view's change */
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

/* The numbers in a pixel, and in a row. */
#define PITCH (PIXEL_VECS * LANES)
#define ROW (plan->columns * PITCH)

/* A row of a packed image as plain numbers, or null for an array that the problem does not have. */
INLINE real *row_of(const Plan *plan, const vec *array, int64_t row) {
    return array ? (real *)array + row * ROW : 0;
}

/* What one thread keeps of the rows that it is working on. Each has a spare pixel at its end. */
typedef struct {
    real *primal_step, *dual_step, *work, *here, *below, *border, *coupling;
} Rows;

static inline void sum_squares(const Plan *plan, const real *row, vec *sum) {
    *sum = (vec){0};
    for (const vec *pixel = (const vec *)row; pixel < (const vec *)(row + ROW); pixel++) *sum += *pixel * *pixel;
}

/* The image after its step. `extrapolated` still holds K^T p. The duals are zero across the far borders, as D is. */
static void moved_row(const Plan *plan, const Iteration *it, int64_t row, const real *restrict step, real *restrict out) {
    const real *image = row_of(plan, it->image, row), *force = row_of(plan, it->extrapolated, row);
    const real *horizontal = row_of(plan, it->horizontal, row), *vertical = row_of(plan, it->vertical, row);
    const real *above = row_of(plan, it->vertical, row ? row - 1 : plan->rows - 1);
    const real *deep = row_of(plan, it->deep, row);
    real coupling = VOLUME ? *(const real *)it->coupling : 0;
    const int64_t pitch = PITCH, size = ROW;
    for (int i = 0; i < pitch; i++) {
        real divergence = horizontal[i] + vertical[i] - above[i];
        if (VOLUME) divergence += coupling * (deep[i] - (i ? deep[i - 1] : 0));
        out[i] = MAX(image[i] - step[i] * (force[i] - divergence), 0);
    }
#pragma omp simd
    for (int64_t i = pitch; i < size; i++) {
        real divergence = horizontal[i] - horizontal[i - pitch] + vertical[i] - above[i];
        if (VOLUME) divergence += coupling * (deep[i] - deep[i - 1]);
        real moved = image[i] - step[i] * (force[i] - divergence);
        out[i] = MAX(moved, 0);
    }
}

static void primal_row(const Plan *plan, const Iteration *it, int64_t row, const Rows *rows) {
    real *restrict image = row_of(plan, it->image, row), *restrict extrapolated = row_of(plan, it->extrapolated, row);
    real *restrict work = rows->work, relaxation = it->relaxation;
    moved_row(plan, it, row, rows->primal_step, work);
    const int64_t size = ROW;
#pragma omp simd
    for (int64_t i = 0; i < size; i++) {
        work[i] -= image[i];
        extrapolated[i] = image[i] + 2 * work[i];
        image[i] += relaxation * work[i];
    }
    if (it->sums) sum_squares(plan, work, it->sums + 3 * row), sum_squares(plan, image, it->sums + 3 * row + 1);
}

/* The row whose differences move the dual. Its last pixel is repeated, so that the difference there is zero. */
static void point_row(const Plan *plan, const Iteration *it, int64_t row, const Rows *rows, real *restrict out) {
    int64_t size = ROW;
    if (it->sweeps) moved_row(plan, it, row, rows->primal_step, out);
    else memcpy(out, row_of(plan, it->extrapolated, row), size * sizeof(real));
    const real *anchor = row_of(plan, it->anchor, row);
    for (int64_t i = 0; anchor && i < size; i++) out[i] -= anchor[i];
    memcpy(out + size, out + size - PITCH, PITCH * sizeof(real));
}

/* A term that only a volume has. Adding minus zero is no operation at all. */
#define DEEP(term) (VOLUME ? (term) : (real)-0.0)

/* Each caller passes a constant for `edged`, so the compiler makes two loops with no branch in them. */
INLINE void dual_values(const Plan *plan, const Iteration *it, int64_t row, const Rows *rows, const real *restrict below,
                        int edged) {
    real *restrict horizontal = row_of(plan, it->horizontal, row), *restrict vertical = row_of(plan, it->vertical, row);
    real *restrict deep = row_of(plan, it->deep, row), *restrict change = rows->work;
    const real *here = rows->here, *step = rows->dual_step, *coupling = rows->coupling, *bounds = row_of(plan, it->bounds, row);
    const real *edge_across = row_of(plan, it->edge_across, row), *edge_down = row_of(plan, it->edge_down, row);
    const real *edge_deep = row_of(plan, it->edge_deep, row);
    real relaxation = it->sweeps ? 1 : it->relaxation;
    const int64_t pitch = PITCH, count = ROW;
#pragma omp simd
    for (int64_t i = 0; i < count; i++) {
        real across = here[i + pitch] - here[i], down = below[i] - here[i], on = DEEP(coupling[i] * (here[i + 1] - here[i]));
        real fa = edged ? edge_across[i] : 0, fd = edged ? edge_down[i] : 0, fo = edged ? DEEP(edge_deep[i]) : 0;
        if (edged) {
            real forgiven = (fa * across + fd * down + DEEP(fo * on)) / (1 + fa * fa + fd * fd + DEEP(fo * fo));
            across -= forgiven * fa, down -= forgiven * fd, on -= forgiven * fo;
        }
        real h = horizontal[i] + step[i] * across, v = vertical[i] + step[i] * down, d = DEEP(deep[i] + step[i] * on);
        real squared = h * h + v * v + DEEP(d * d) + (real)1e-36, along_edge = fa * h + fd * v + DEEP(fo * d);
        if (edged) squared += along_edge * along_edge;
        real size = SQRT(squared), shrink = MIN(bounds[i], size) / size;
        h = h * shrink - horizontal[i], v = v * shrink - vertical[i], d = DEEP(d * shrink - deep[i]);
        horizontal[i] += relaxation * h, vertical[i] += relaxation * v;
        if (VOLUME) deep[i] += relaxation * d;
        change[i] = h * h + v * v + DEEP(d * d);
    }
}

static void dual_row(const Plan *plan, const Iteration *it, int64_t row, const Rows *rows, const real *below) {
    if (it->edge_across) dual_values(plan, it, row, rows, below, 1);
    else dual_values(plan, it, row, rows, below, 0);
    if (!it->sums) return;
    vec sum = {0};
    for (int64_t i = 0; i < ROW; i += LANES) sum += *(const vec *)(rows->work + i);
    it->sums[3 * row + 2] = sum;
}

static inline void move_down(Rows *rows) {
    real *spent = rows->here;
    rows->here = rows->below, rows->below = spent;
}

/* The image and, a row behind, the gradient's dual, so that each array crosses the cache once. */
static void image_then_dual(const Plan *plan, const Iteration *it, Rows rows, int64_t first, int64_t end) {
    for (int64_t row = first; row < end; row++) {
        primal_row(plan, it, row, &rows);
        point_row(plan, it, row, &rows, rows.below);
        if (row > first) dual_row(plan, it, row - 1, &rows, rows.below);
        move_down(&rows);
    }
    BARRIER
    if (end == first) return;
    point_row(plan, it, MIN(end, plan->rows - 1), &rows, rows.below);
    dual_row(plan, it, end - 1, &rows, rows.below);
}

/* Sweeps of the dual, the last of which takes the image along. Rows that two threads read are read before either writes. */
static void dual_then_image(const Plan *plan, const Iteration *it, Rows rows, int64_t first, int64_t end) {
    for (int64_t left = it->sweeps; left; left--) {
        if (end > first) point_row(plan, it, first, &rows, rows.here);
        if (end > first) point_row(plan, it, MIN(end, plan->rows - 1), &rows, rows.border);
        BARRIER
        for (int64_t row = first; row < end; row++) {
            if (row + 1 < end) point_row(plan, it, row + 1, &rows, rows.below);
            dual_row(plan, it, row, &rows, row + 1 < end ? rows.below : rows.border);
            if (left == 1 && row > first) primal_row(plan, it, row, &rows);
            move_down(&rows);
        }
        BARRIER
    }
    if (end > first) primal_row(plan, it, first, &rows);
}

static void image_step(const Plan *plan, const Iteration *it, vec *scratch) {
    TOGETHER {
        unsigned mode = flush_subnormals();
        vec *own = own_strip(plan, scratch);
        int64_t first, end, vecs = (plan->columns + 1) * PIXEL_VECS, size = vecs * LANES;
        for (int64_t i = 0; i < vecs; i++) {
            own[i] = it->primal_step[i % PIXEL_VECS], own[vecs + i] = it->gradient_step[i % PIXEL_VECS];
            if (VOLUME) own[6 * vecs + i] = it->coupling[i % PIXEL_VECS];
        }
        real *at = (real *)own;
        Rows rows = {at, at + size, at + 2 * size, at + 3 * size, at + 4 * size, at + 5 * size, at + 6 * size};
        share(plan->rows, &first, &end);
        (it->sweeps ? dual_then_image : image_then_dual)(plan, it, rows, first, end);
        restore_mode(mode);
    }
}

/* One part of one view. The filter is a sum of two-sided exponentials: two recursive passes. */
static void data_view(const Plan *plan, const Iteration *it, int64_t view, int p) {
    real centre = it->filter[0], gains[POLES], decays[POLES];
    for (int j = 0; j < POLES; j++) gains[j] = it->filter[1 + j], decays[j] = it->filter[1 + POLES + j];
    part *restrict misfit = (part *)it->misfit, *restrict dual = (part *)it->data_dual;
    part *restrict unfiltered = (part *)it->unfiltered_dual;
    const part *scales = (const part *)it->ray_scales, *sinogram = (const part *)it->sinogram;
    part gain = ((const part *)it->data_gain)[p], relaxed = gain * (real)it->relaxation;
    part rising[POLES] = {0}, falling[POLES] = {0}, change = {0};
    const int64_t parts = RAY_VECS * PARTS, first = view * plan->cells * parts + p, end = first + plan->cells * parts;
    for (int64_t i = first; i < end; i += parts) {
        part value = (scales ? misfit[i] * scales[i] : misfit[i]) - sinogram[i] - dual[i];
        if (unfiltered) {
            value -= ((const part *)it->smooth_error)[p] * (unfiltered[i] - dual[i]);
            unfiltered[i] += relaxed * value;
        }
        part sum = centre * value;
        UNROLLED for (int j = 0; j < POLES; j++) sum += gains[j] * rising[j], rising[j] = decays[j] * (rising[j] + value);
        misfit[i] = value, dual[i] += relaxed * sum, change += sum * value;
    }
    for (int64_t i = end - parts; i >= first; i -= parts) {
        part value = misfit[i], sum = {0};
        UNROLLED for (int j = 0; j < POLES; j++) sum += gains[j] * falling[j], falling[j] = decays[j] * (falling[j] + value);
        dual[i] += relaxed * sum, change += sum * value;
    }
    if (it->sums) ((part *)(it->sums + 3 * plan->rows + view * RAY_VECS))[p] = gain * change;
}

/* On entry `misfit` holds the projection. */
static void data_step(const Plan *plan, const Iteration *it) {
    TOGETHER {
        unsigned mode = flush_subnormals();
        EACH_OWN(view, plan->views)
            for (int p = 0; p < RAY_VECS * PARTS; p++) data_view(plan, it, view, p);
        restore_mode(mode);
    }
}

void iterate(const Plan *plan, const Iteration *it, vec *scratch) {
    if (it->ray_scales) {
        TOGETHER EACH_OWN(i, plan->views * plan->cells * RAY_VECS * PARTS)
            ((part *)it->misfit)[i] = ((part *)it->data_dual)[i] * ((const part *)it->ray_scales)[i];
    }
    backproject(plan, it->ray_scales ? it->misfit : it->data_dual, it->extrapolated, scratch);
    image_step(plan, it, scratch);
    project(plan, it->extrapolated, it->misfit, scratch);
    data_step(plan, it);
}
