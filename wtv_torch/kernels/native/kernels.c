/* CPU kernels, compiled once for each REAL (float, double) and LANES (slices in a tile), once for a VOLUME
 * on a circle, once on any ORBIT, and once for the NETWORK. Every output value has one owning thread and a fixed order of summation, so results
 * repeat. */
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include "team.c"
#if VOLUME && defined __AVX__
#include <immintrin.h>
#elif defined __SSE__
#include <xmmintrin.h>
#endif

/* The widest vectors slow some processors' clocks, and a single slice has little use for them. */
#if LANES == 1 && defined __AVX512F__ && !defined __clang__
#pragma GCC target("prefer-vector-width=256")
#endif

#if defined __AVX512F__
#define REGISTER_BYTES 64
#elif defined __AVX__
#define REGISTER_BYTES 32
#else
#define REGISTER_BYTES 16
#endif

/* A `vec` is one value of every slice in the tile. Compilers handle vectors wider than a register badly, so the inner
 * loops take it in parts. */
typedef REAL real;
#if LANES == 1
typedef real vec, part;
#else
typedef real vec __attribute__((vector_size(LANES * sizeof(real)), aligned(sizeof(real))));
typedef real part __attribute__((vector_size(sizeof(vec) < REGISTER_BYTES ? sizeof(vec) : REGISTER_BYTES),
                                 aligned(sizeof(real))));
#endif
#define PARTS ((int)(sizeof(vec) / sizeof(part)))
#define UNROLLED _Pragma("GCC unroll 32")
#define EACH_PART UNROLLED for (int p = 0; p < PARTS; p++)
/* Or the compiler would keep a table in registers, and pick each value out of them. */
#define KEEP_IN_MEMORY(table) __asm__("" : "+m"(table))
#define INLINE static inline __attribute__((always_inline))

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define SQRT(a) _Generic((a), float: sqrtf, double: sqrt)(a)

int register_lanes(void) { return REGISTER_BYTES / sizeof(real); }

#if NETWORK
#include "convolution.c"
#else
#include "rays.c"
#if ORBIT
#include "orbit.c"
#elif VOLUME
#include "volume.c"
#else
#if LANES == 1
#include "one_slice.c"
#else
#include "tile.c"
#endif
#include "projection.c"
#endif
#include "iteration.c"
#endif
