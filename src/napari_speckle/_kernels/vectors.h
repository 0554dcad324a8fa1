/* Floats side by side, in the vector extensions of GCC and Clang: AVX2, AVX-512 or NEON. */

#pragma once
#include <stddef.h>

#ifdef __AVX512F__
#define LANES 16
#define EACH_LANE(f, n) EIGHT(f, n, 0), EIGHT(f, n, 8)
#else
#define LANES 8
#define EACH_LANE(f, n) EIGHT(f, n, 0)
#endif
#define EIGHT(f, n, i) FOUR(f, n, i), FOUR(f, n, i + 4)
#define FOUR(f, n, i) f(n, (i)), f(n, (i + 1)), f(n, (i + 2)), f(n, (i + 3))

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#define SIMD _Pragma("omp simd")
#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif

typedef ptrdiff_t Index; /* NumPy's intp */
typedef float Vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

#define AT(pointer) (*(Vector *)(pointer))
#ifdef __clang__
#define SHUFFLE __builtin_shufflevector
#else
typedef int Places __attribute__((vector_size(4 * LANES)));
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (Places){__VA_ARGS__})
#endif

INLINE Index least(Index a, Index b) { return a < b ? a : b; }

/* Steps of `step` over `size`. The last overlaps the one before, and so ends at the end. */
#define IN_STEPS(start, size, step) \
    for (Index next_ = 0, start = 0; next_ < (size); \
         next_ += (step), start = least(next_, (size) - (step)))

/* Where lane i comes from, in two vectors end to end. `half` is 0 or 1, for each of two results.
 * Each is one instruction of x86, which shuffles quickest within a run of four.
 */
#define SINGLES(half, i) (i / 4 * 4 + 2 * half + i / 2 % 2 + i % 2 * LANES)
#define PAIRS(half, i) (i / 4 * 4 + 2 * half + i % 2 + i / 2 % 2 * LANES)
#define FOURS(half, i) (i / 4 * 8 + 4 * half + i % 4)
#define MIX(kind, a, b, low, high) \
    { \
        Vector first = a, second = b; \
        low = SHUFFLE(first, second, EACH_LANE(kind, 0)); \
        high = SHUFFLE(first, second, EACH_LANE(kind, 1)); \
    }

/* Transposes a square of floats: within its blocks of 4 x 4, and then the blocks. */
INLINE void transpose(Vector rows[LANES]) {
    UNROLLED for (Vector *row = rows; row < rows + LANES; row += 4) {
        Vector mixed[4];
        MIX(SINGLES, row[0], row[1], mixed[0], mixed[1]);
        MIX(SINGLES, row[2], row[3], mixed[2], mixed[3]);
        MIX(PAIRS, mixed[0], mixed[2], row[0], row[1]);
        MIX(PAIRS, mixed[1], mixed[3], row[2], row[3]);
    }
    UNROLLED for (int apart = 4; apart < LANES; apart *= 2)
        UNROLLED for (int pair = 0; pair < LANES / 2; pair++) {
            Vector *row = rows + pair + pair / apart * apart;
            MIX(FOURS, row[0], row[apart], row[0], row[apart]);
        }
}
