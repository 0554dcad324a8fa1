/* The inverses of the Cholesky factors of small matrices, with a matrix in each lane of a vector.
 */

#include "vectors.h"

#define ROW(i) (lower + (i) * ((i) + 1) / 2) /* of the packed lower triangle */

/* L in place, but for the reciprocals on its diagonal. Four rows share the loads of each column. */
static int factorise(Vector *lower, Index size) {
    for (Index j = 0; j < size; j++) {
        Vector *pivot = ROW(j), rest = pivot[j];
        for (Index k = 0; k < j; k++) rest -= pivot[k] * pivot[k];
        for (int lane = 0; lane < LANES; lane++) {
            if (!(rest[lane] > 0)) return 0;
            pivot[j][lane] = 1 / __builtin_sqrtf(rest[lane]);
        }
        for (Index i = j + 1; i < size; i += 4) {
            Vector *rows[4], sums[4];
            UNROLLED for (int n = 0; n < 4; n++)
                rows[n] = ROW(least(i + n, size - 1)), sums[n] = rows[n][j];
            for (Index k = 0; k < j; k++)
                UNROLLED for (int n = 0; n < 4; n++) sums[n] -= rows[n][k] * pivot[k];
            UNROLLED for (int n = 0; n < 4; n++) rows[n][j] = sums[n] * pivot[j];
        }
    }
    return 1;
}

/* LANES columns of the inverse from `first` on, as (row, column), by forward substitution. */
static void substitute(const Vector *lower, Index size, Index first, Vector (*columns)[LANES]) {
    for (Index i = first; i < size; i++) {
        const Vector *row = ROW(i);
        Vector sums[LANES];
        UNROLLED for (int n = 0; n < LANES; n++) sums[n] = (Vector){0} + (float)(i == first + n);
        for (Index k = first; k < i; k++)
            UNROLLED for (int n = 0; n < LANES; n++) sums[n] -= row[k] * columns[k][n];
        UNROLLED for (int n = 0; n < LANES; n++) columns[i][n] = sums[n] * row[i];
    }
}

/* `count` matrices of at least LANES rows, and `out` zeroed. Returns 0 if one is not positive
 * definite. `room` holds a triangle and LANES columns of vectors.
 */
EXPORTED int inverse_cholesky(Vector *room, Index count, Index size, const float *matrices,
                              float *out) {
    Vector *lower = room, (*columns)[LANES] = (void *)ROW(size), square[LANES];
    for (Index batch = 0; batch < count; batch += LANES) {
        Index starts[LANES];
        for (int lane = 0; lane < LANES; lane++)
            starts[lane] = least(batch + lane, count - 1) * size * size;
        /* What spills into the next rows is overwritten in their turn. */
        for (Index i = 0; i < size; i++)
            for (Index j = 0; j <= i; j += LANES) {
                Index left = least(j, size - LANES);
                UNROLLED for (int n = 0; n < LANES; n++)
                    square[n] = AT(matrices + starts[n] + i * size + left);
                transpose(square);
                UNROLLED for (int n = 0; n < LANES; n++) ROW(i)[left + n] = square[n];
            }
        if (!factorise(lower, size)) return 0;
        IN_STEPS(first, size, LANES) {
            substitute(lower, size, first, columns);
            for (Index i = first; i < size; i++) {
                UNROLLED for (int n = 0; n < LANES; n++) square[n] = columns[i][n];
                transpose(square);
                UNROLLED for (int n = 0; n < LANES; n++)
                    AT(out + starts[n] + i * size + first) = square[n];
            }
        }
    }
    return 1;
}
