/* The projector of any orbit, and its transpose; see kernels/orbit.py. A vec is LANES neighbouring rows of one cell.
 *
 * The volume is taken PLANES planes at a time, along each axis in turn. A strip holds, for each square between four
 * voxels of those planes, the coefficients of 1, a, b and a b, so a ray's crossing is one load, or one addition. */

typedef real quad __attribute__((vector_size(4 * sizeof(real)), aligned(sizeof(real))));
typedef int32_t ints __attribute__((vector_size(LANES * sizeof(int32_t))));
#define TIE (real)1.0001
#define EACH_LANE _Pragma("omp simd") for (int k = 0; k < LANES; k++)

#if defined __clang__ || __GNUC__ >= 12
#define SHUFFLE __builtin_shufflevector
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (__typeof__(a < b)){__VA_ARGS__})
#endif

/* Of the two 4 x 4 blocks that four vecs hold side by side. */
INLINE void transpose(vec v[4]) {
    vec a = SHUFFLE(v[0], v[1], 0, 8, 1, 9, 4, 12, 5, 13), b = SHUFFLE(v[0], v[1], 2, 10, 3, 11, 6, 14, 7, 15);
    vec c = SHUFFLE(v[2], v[3], 0, 8, 1, 9, 4, 12, 5, 13), d = SHUFFLE(v[2], v[3], 2, 10, 3, 11, 6, 14, 7, 15);
    v[0] = SHUFFLE(a, c, 0, 1, 8, 9, 4, 5, 12, 13), v[1] = SHUFFLE(a, c, 2, 3, 10, 11, 6, 7, 14, 15);
    v[2] = SHUFFLE(b, d, 0, 1, 8, 9, 4, 5, 12, 13), v[3] = SHUFFLE(b, d, 2, 3, 10, 11, 6, 7, 14, 15);
}

INLINE vec joined(quad low, quad high) {
#if defined __clang__ || __GNUC__ >= 12
    return SHUFFLE(low, high, 0, 1, 2, 3, 4, 5, 6, 7);
#else
    return (vec){low[0], low[1], low[2], low[3], high[0], high[1], high[2], high[3]};
#endif
}

INLINE quad half(vec v, int first) { return (quad){v[first], v[first + 1], v[first + 2], v[first + 3]}; }

INLINE vec clamped(vec v, real end) {
#ifdef __AVX__
    if (sizeof(vec) == sizeof(__m256)) {
        __m256 within = _mm256_min_ps(_mm256_max_ps(*(__m256_u *)&v, _mm256_setzero_ps()), _mm256_set1_ps(end));
        return *(vec *)&within;
    }
#endif
    for (int k = 0; k < LANES; k++) v[k] = v[k] > 0 ? MIN(v[k], end) : 0;
    return v;
}

INLINE int any(ints mask) {
#ifdef __AVX__
    return _mm256_movemask_ps((__m256)mask);
#else
    return mask[0] | mask[1] | mask[2] | mask[3] | mask[4] | mask[5] | mask[6] | mask[7];
#endif
}

/* The axis that is stepped along, and the two of its planes, with their voxels and the numbers between two of those. */
typedef struct {
    int axes[3];
    int64_t counts[3], strides[3], pitch, area;
} Planes;

INLINE Planes planes_along(const Plan *plan, int axis) {
    int64_t counts[3] = {plan->rows, plan->columns, plan->slices};
    int64_t strides[3] = {plan->columns * PIXEL_VECS * LANES, PIXEL_VECS * LANES, 1};
    Planes along = {{axis, axis ? 0 : 1, axis == 2 ? 1 : 2}};
    for (int i = 0; i < 3; i++) along.counts[i] = counts[along.axes[i]], along.strides[i] = strides[along.axes[i]];
    along.pitch = along.counts[2] + 2, along.area = (along.counts[1] + 2) * along.pitch;
    return along;
}

/* Where some rays cross a strip's first plane, counted from its rim; their slopes; and their lengths, or 0. */
typedef struct {
    vec a, b, slope_a, slope_b, length;
} Rays;

/* False if none of them steps along this axis and meets the strip. */
INLINE int enter_strip(const Plan *plan, const Planes *w, int64_t view, int64_t cell, int64_t row, int64_t plane, Rays *rays) {
    const real *frame = plan->frames + 18 * view;
    vec rows = (vec){0, 1, 2, 3, 4, 5, 6, 7} + (real)row, point[3], ahead[3], size[3];
    UNROLLED for (int i = 0; i < 3; i++) {
        point[i] = frame[i] + cell * frame[3 + i] + rows * frame[6 + i];
        ahead[i] = frame[9 + i] + cell * frame[12 + i] + rows * frame[15 + i];
        EACH_LANE size[i][k] = MAX(ahead[i][k], -ahead[i][k]);
    }
    __auto_type is_upright = (size[2] > TIE * size[0]) & (size[2] > TIE * size[1]);
    __auto_type is_across = size[1] > TIE * size[0];
    __auto_type own = w->axes[0] == 2 ? is_upright : ~is_upright & (w->axes[0] ? is_across : ~is_across);
    typedef __typeof__(own) mask;
    vec step = 1 / (vec)(((mask)ahead[w->axes[0]] & own) | ((mask)((vec){0} + 1) & ~own));
    vec way = (real)plane - point[w->axes[0]];
    rays->slope_a = ahead[w->axes[1]] * step, rays->a = point[w->axes[1]] + 1 + rays->slope_a * way;
    rays->slope_b = ahead[w->axes[2]] * step, rays->b = point[w->axes[2]] + 1 + rays->slope_b * way;
    vec last_a = rays->a + (PLANES - 1) * rays->slope_a, last_b = rays->b + (PLANES - 1) * rays->slope_b;
    real end_a = w->counts[1] + 1, end_b = w->counts[2] + 1;
    own &= ((rays->a > 0) | (last_a > 0)) & ((rays->a < end_a) | (last_a < end_a)) & (rows < (real)plan->detector_rows);
    own &= ((rays->b > 0) | (last_b > 0)) & ((rays->b < end_b) | (last_b < end_b));
    if (!any(__builtin_convertvector(own, ints))) return 0;
    vec squared = 1 + rays->slope_a * rays->slope_a + rays->slope_b * rays->slope_b, length;
    EACH_LANE length[k] = SQRT(squared[k]);
    rays->length = (vec)((mask)(length * (real)plan->pixel) & own);
    return 1;
}

/* The squares that the rays cross in one plane, and where in them. The strip's rim takes those that miss. */
INLINE void cross(const Planes *w, const Rays *rays, int plane, int32_t squares[LANES], vec *a, vec *b) {
    vec along = clamped(rays->a + (real)plane * rays->slope_a, w->counts[1] + 1);
    vec across = clamped(rays->b + (real)plane * rays->slope_b, w->counts[2] + 1);
    ints i = __builtin_convertvector(along, ints), j = __builtin_convertvector(across, ints);
    *a = along - __builtin_convertvector(i, vec), *b = across - __builtin_convertvector(j, vec);
    ints numbers = (i * (int32_t)w->pitch + j + (int32_t)(plane * w->area)) * 4;
    memcpy(squares, &numbers, sizeof numbers);
}

/* For each column of each view, a bit for each axis that any of its rays steps along. */
void mark_axes(const Plan *plan, uint8_t *marks) {
    TOGETHER EACH_OWN(view, plan->views)
        for (int64_t cell = 0; cell < plan->cells; cell++) {
            const real *frame = plan->frames + 18 * view;
            int bits = 0;
            for (int64_t row = 0; row < plan->detector_rows; row++) {
                real size[3];
                for (int i = 0; i < 3; i++) size[i] = fabs(frame[9 + i] + cell * frame[12 + i] + row * frame[15 + i]);
                for (int i = 0; i < 3; i++) bits |= (size[i] > 0.999 * MAX(size[(i + 1) % 3], size[(i + 2) % 3])) << i;
            }
            marks[view * plan->cells + cell] = bits;
        }
}

static void fill_line(const Planes *w, const real *plane, int64_t line, quad *squares) {
    int has_this = line > 0 && line <= w->counts[1], has_next = line < w->counts[1];
    real corner = 0, beside = 0;
    for (int64_t j = 0; j < w->pitch; j++) {
        int64_t at = line * w->strides[1] + j * w->strides[2];
        real on = has_this && j < w->counts[2] ? plane[at - w->strides[1]] : 0;
        real far = has_next && j < w->counts[2] ? plane[at] : 0;
        squares[j] = (quad){corner, beside - corner, on - corner, far - on - beside + corner};
        corner = on, beside = far;
    }
}

static void fold_plane(const Planes *w, const quad *squares, real *plane) {
    for (int64_t i = 0; i < w->counts[1]; i++)
        for (int64_t j = 0; j < w->counts[2]; j++) {
            const quad *before = squares + i * w->pitch + j, *after = before + w->pitch;
            plane[i * w->strides[1] + j * w->strides[2]] += before[0][3] + (before[1][1] - before[1][3]) +
                (after[0][2] - after[0][3]) + (after[1][0] - after[1][1] - after[1][2] + after[1][3]);
        }
}

#define EACH_VEC_IN(view)                                                                       \
    for (int64_t cell = 0, ray = view * plan->cells; cell < plan->cells; cell++, ray++)         \
        if (plan->marks[ray] >> axis & 1)                                                       \
            for (int64_t v = 0; v < ray_vecs; v++)                                              \
                if (enter_strip(plan, &w, view, cell, v * LANES, first, &rays))

/* Threads share a strip, and own views. */
INLINE void project_along(const Plan *plan, int axis, const real *image, vec *sinogram, real *strip) {
    const Planes w = planes_along(plan, axis);
    const int64_t ray_vecs = RAY_VECS, lines = w.counts[1] + 2;
    Rays rays;
    for (int64_t first = 0; plan->axes >> axis & 1 && first < w.counts[0]; first += PLANES) {
        int count = MIN(PLANES, w.counts[0] - first);
        EACH_OWN(line, count * lines)
            fill_line(&w, image + (first + line / lines) * w.strides[0], line % lines, (quad *)strip + line * w.pitch);
        BARRIER
        EACH_TAKEN(view, plan->views, 1) EACH_VEC_IN(view) {
            int32_t squares[PLANES][LANES];
            vec a[PLANES], b[PLANES], sum = {0}, terms[4];
            for (int plane = 0; plane < count; plane++) cross(&w, &rays, plane, squares[plane], a + plane, b + plane);
            KEEP_IN_MEMORY(squares);
            for (int plane = 0; plane < count; plane++) {
                UNROLLED for (int k = 0; k < 4; k++)
                    terms[k] = joined(*(quad *)(strip + squares[plane][k]), *(quad *)(strip + squares[plane][k + 4]));
                transpose(terms);
                sum += terms[0] + a[plane] * terms[1] + b[plane] * (terms[2] + a[plane] * terms[3]);
            }
            sinogram[ray * ray_vecs + v] += sum * rays.length;
        }
        BARRIER
    }
}

/* Threads own strips. */
INLINE void backproject_along(const Plan *plan, int axis, const vec *sinogram, real *image, real *strip) {
    const Planes w = planes_along(plan, axis);
    const int64_t ray_vecs = RAY_VECS;
    Rays rays;
    EACH_TAKEN(first, plan->axes >> axis & 1 ? w.counts[0] : 0, PLANES) {
        int count = MIN(PLANES, w.counts[0] - first);
        memset(strip, 0, count * w.area * sizeof(quad));
        for (int64_t view = 0; view < plan->views; view++) EACH_VEC_IN(view) {
            int32_t squares[PLANES][LANES];
            vec a[PLANES], b[PLANES], value = sinogram[ray * ray_vecs + v] * rays.length;
            for (int plane = 0; plane < count; plane++) cross(&w, &rays, plane, squares[plane], a + plane, b + plane);
            KEEP_IN_MEMORY(squares);
            for (int plane = 0; plane < count; plane++) {
                vec terms[4] = {value, value * a[plane], value * b[plane], value * a[plane] * b[plane]};
                transpose(terms);
                UNROLLED for (int k = 0; k < 4; k++) *(quad *)(strip + squares[plane][k]) += half(terms[k], 0);
                UNROLLED for (int k = 0; k < 4; k++) *(quad *)(strip + squares[plane][k + 4]) += half(terms[k], 4);
            }
        }
        for (int plane = 0; plane < count; plane++)
            fold_plane(&w, (quad *)strip + plane * w.area, image + (first + plane) * w.strides[0]);
    }
    BARRIER
}

void project(const Plan *plan, const vec *image, vec *sinogram, vec *scratch) {
    TOGETHER {
        EACH_OWN(view, plan->views)
            memset(sinogram + view * plan->cells * RAY_VECS, 0, plan->cells * RAY_VECS * sizeof(vec));
#define ALONG(axis) project_along(plan, axis, (const real *)image, sinogram, (real *)scratch)
        ALONG(0), ALONG(1), ALONG(2);
    }
}

void backproject(const Plan *plan, const vec *sinogram, vec *image, vec *scratch) {
    TOGETHER {
        EACH_OWN(row, plan->rows)
            memset(image + row * plan->columns * PIXEL_VECS, 0, plan->columns * PIXEL_VECS * sizeof(vec));
        BARRIER
        real *strip = (real *)scratch + RANK * plan->strip;
#define BACK_ALONG(axis) backproject_along(plan, axis, sinogram, (real *)image, strip)
        BACK_ALONG(0), BACK_ALONG(1), BACK_ALONG(2);
    }
}
