/* What the kernels of every projector share. */

/* Mirrored by `Plan` in calls.py. A run is a stretch of neighbouring rays that are all steep or all flat. */
typedef struct {
    int64_t rows, columns, views, cells, threads;
    int64_t runs, steep_runs;               /* the steep runs come first */
    int64_t blocks;                         /* blocks of BLOCK lines along the image's longer side */
    const int32_t *spans;                   /* [block][run]: the first ray and the end of those that cross it */
    const real *intercept, *slope, *length; /* see RayTable */
    const real *shadow_maps;
    /* For a VOLUME; see Depth and Heights. */
    int64_t slices, detector_rows, is_cone;
    double plane_row, plane_slice, rows_a_slice;
    const real *scale, *growth, *stretch;
    /* For an ORBIT: see ray_frames and mark_axes; the bits of all columns; and the numbers in a thread's strip. */
    const real *frames;
    const uint8_t *marks;
    int64_t axes, strip;
    double pixel;
} Plan;

/* The vecs in a pixel, and in a ray. Those of a volume hold all its slices or rows, and then zeros. */
#define PIXEL_VECS (VOLUME ? (plan->slices + LANES - 1) / LANES : 1)
#define RAY_VECS (VOLUME ? (plan->detector_rows + LANES - 1) / LANES : 1)

/* A strip's lines have MARGIN zeros at both ends, so that no tap needs a bounds check. */
#define MARGIN (2 * BLOCK + 8)
static inline int64_t strip_width(const Plan *plan) { return MAX(plan->rows, plan->columns) + 2 * MARGIN; }

static inline vec *own_strip(const Plan *plan, vec *scratch) {
    return scratch + RANK * SCRATCH_LINES * strip_width(plan) * (VOLUME ? MAX(PIXEL_VECS, RAY_VECS) + 4 : 1);
}

/* Where BATCH rays cross the strip's first line. No slope is over 1, so a ray that is far off can be moved to where it
 * stays within the margin. The tables end in BATCH spare entries. */
INLINE void enter(const Plan *plan, int64_t ray, int line, int width, real start[restrict BATCH]) {
    real lowest = MARGIN - BLOCK - 2, highest = width + MARGIN + BLOCK;
#pragma omp simd
    for (int k = 0; k < BATCH; k++) {
        real position = plan->intercept[ray + k] + MARGIN + plan->slope[ray + k] * line;
        position = MAX(position, lowest);
        start[k] = MIN(position, highest);
    }
}

/* The image is taken BLOCK lines at a time: rows for steep rays, and columns for flat ones. */
typedef struct {
    int64_t lines, width, line_stride, stride, first_run, end_run;
} Walk;

static inline Walk walk(const Plan *plan, int steep) {
    return steep ? (Walk){plan->rows, plan->columns, plan->columns, 1, 0, plan->steep_runs}
                 : (Walk){plan->columns, plan->rows, 1, plan->columns, plan->steep_runs, plan->runs};
}
