/* CPU kernels, compiled once for each REAL (float, double) and LANES (slices in a tile).
 * Every output value has one owning thread and a fixed order of summation, so results repeat. */
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#ifdef _OPENMP
#include <omp.h>
#else
#define omp_get_thread_num() 0
#define omp_get_num_threads() 1
#endif
#ifdef __SSE__
#include <xmmintrin.h>
#endif

typedef REAL real;
#if LANES == 1
typedef real vec;
#else
typedef real vec __attribute__((vector_size(LANES * sizeof(real)), aligned(sizeof(real))));
#endif

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define SQRT(a) _Generic((a), float: sqrtf, double: sqrt)(a)

/* Mirrored by `Plan` in backend.py. A run is a stretch of neighbouring rays that are all steep or all flat. */
typedef struct {
    int64_t rows, columns, views, cells, threads;
    int64_t runs, steep_runs;               /* the steep runs come first */
    int64_t blocks;                         /* blocks of BLOCK lines along the image's longer side */
    const int32_t *spans;                   /* [block][run]: the first ray and the end of those that cross it */
    const real *intercept, *slope, *length; /* see RayTable */
    const real *shadow_maps;
} Plan;

static inline void share(int64_t count, int64_t *first, int64_t *end) {
    *first = count * omp_get_thread_num() / omp_get_num_threads();
    *end = count * (omp_get_thread_num() + 1) / omp_get_num_threads();
}

#include "projection.c"
#include "iteration.c"
