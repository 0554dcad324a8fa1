/* A few Fourier coefficients of small windows, each multiplied by many functions, one in each lane.
 *
 * About the window's centre a cosine is even and a sine is odd. So each product is folded into its
 * four parts that are even or odd along y and along x, which halves the sums along either axis.
 */

#include "vectors.h"

typedef struct {
    Index size, half;   /* of the window; half is rounded up */
    Index count;        /* of frequencies */
    const float *waves; /* (cosine or sine, frequency, point in the first half) */
} Axis;

typedef struct {
    Axis y, x;
    Index rows;            /* of the result */
    const Index *places;   /* (row, 2): its frequency along y and along x */
    const float *mixtures; /* (row, y parity, x parity): its share of each product of two waves */
} Transform;

/* out[i][j] = sum over k of matrix[i * i_step + k * k_step] * in[k * in_k + j * in_j], for
 * `rows` values of i and `columns` of j, with out[i][j] at i * out_i + j * out_j.
 */
typedef struct {
    Index depth, i_step, k_step, in_k, in_j, out_i, out_j;
} Layout;

INLINE void block(int rows, int columns, Layout at, const float *matrix, const Vector *in,
                  Vector *out) {
    Vector sums[4][3] = {{{0}}};
    for (Index k = at.depth; k > 0; k--, matrix += at.k_step, in += at.in_k)
        UNROLLED for (int i = 0; i < rows; i++)
            UNROLLED for (int j = 0; j < columns; j++)
                sums[i][j] += matrix[i * at.i_step] * in[j * at.in_j];
    UNROLLED for (int i = 0; i < rows; i++)
        UNROLLED for (int j = 0; j < columns; j++) out[i * at.out_i + j * at.out_j] = sums[i][j];
}

/* There must be at least three rows and three columns. */
INLINE void product(Index rows, Index columns, Layout at, const float *matrix, const Vector *in,
                    Vector *out) {
    for (Index i = 0; i < rows; i += 4)
        IN_STEPS(j, columns, 3) {
            Index top = least(i, rows - 3);
            if (i + 4 <= rows)
                block(4, 3, at, matrix + i * at.i_step, in + j * at.in_j,
                      out + i * at.out_i + j * at.out_j);
            else
                block(3, 3, at, matrix + top * at.i_step, in + j * at.in_j,
                      out + top * at.out_i + j * at.out_j);
        }
}

/* `room` holds, as vectors:
 *   folded (x parity, x, y parity, three rows), by_rows (y parity, y, x parity, x frequency),
 *   spectra (y parity, y frequency, x parity, x frequency), and sums (y, x).
 */
#define DIVIDE_ROOM \
    const Axis y = transform->y, x = transform->x; \
    const Index across = 2 * x.count, points = y.size * x.size, rows = transform->rows; \
    const Index *places = transform->places; \
    const float *mixtures = transform->mixtures; \
    Vector *folded = room, *by_rows = folded + 12 * x.half, *spectra = by_rows + 2 * y.half * across

/* The four points that mirror (row, column), and where their parts are in `folded`. */
#define FOUR_PLACES \
    const Index top = row * x.size, bottom = (y.size - 1 - row) * x.size; \
    const Index right = x.size - 1 - column; \
    const Index point[4] = {top + column, top + right, bottom + column, bottom + right}; \
    Vector *even = folded + 6 * column + row - first, *odd = even + 6 * x.half

/* windows (tile, y, x) and functions (group, y, x, lane) give result (tile, row, group, lane). */
EXPORTED void windows_forward(const Transform *transform, Vector *room, Index tiles, Index groups,
                              const Vector *functions, const float *windows, Vector *result) {
    DIVIDE_ROOM;
    for (Index tile = 0; tile < tiles; tile++)
        for (Index group = 0; group < groups; group++) {
            const float *window = windows + tile * points;
            const Vector *function = functions + group * points;
            IN_STEPS(first, y.half, 3) {
                for (Index row = first; row < first + 3; row++)
                    for (Index column = 0; column < x.half; column++) {
                        FOUR_PLACES;
                        Vector v[4];
                        UNROLLED for (int i = 0; i < 4; i++)
                            v[i] = window[point[i]] * function[point[i]];
                        Vector upper = v[0] + v[1], lower = v[2] + v[3];
                        even[0] = upper + lower, even[3] = upper - lower;
                        upper = v[0] - v[1], lower = v[2] - v[3];
                        odd[0] = upper + lower, odd[3] = upper - lower;
                    }
                for (int x_odd = 0; x_odd < 2; x_odd++)
                    for (int y_odd = 0; y_odd < 2; y_odd++)
                        product(x.count, 3, (Layout){x.half, x.half, 1, 6, 1, 1, across},
                                x.waves + x_odd * x.count * x.half,
                                folded + 6 * x_odd * x.half + 3 * y_odd,
                                by_rows + (y_odd * y.half + first) * across + x_odd * x.count);
            }
            for (int parity = 0; parity < 2; parity++)
                product(y.count, across, (Layout){y.half, y.half, 1, across, 1, across, 1},
                        y.waves + parity * y.count * y.half, by_rows + parity * y.half * across,
                        spectra + parity * y.count * across);
            for (Index row = 0; row < rows; row++) {
                const Index *place = places + 2 * row;
                const float *mix = mixtures + 4 * row;
                const Vector *even = spectra + place[0] * across + place[1],
                             *odd = even + y.count * across;
                result[(tile * rows + row) * groups + group] =
                    mix[0] * even[0] + mix[1] * even[x.count] +
                    (mix[2] * odd[0] + mix[3] * odd[x.count]);
            }
        }
}

/* From the gradient in that result, those in the windows and, unless it is NULL, in the functions.
 * The latter is added to, and needs the `windows`.
 */
EXPORTED void windows_adjoint(const Transform *transform, Vector *room, Index tiles, Index groups,
                              const Vector *functions, const Vector *by_result, float *by_windows,
                              const float *windows, Vector *by_functions) {
    DIVIDE_ROOM;
    Vector *sums = spectra + 2 * y.count * across;
    for (Index tile = 0; tile < tiles; tile++) {
        for (Index i = 0; i < points; i++) sums[i] = (Vector){0};
        for (Index group = 0; group < groups; group++) {
            const Vector *function = functions + group * points;
            for (Index i = 0; i < 2 * y.count * across; i++) spectra[i] = (Vector){0};
            for (Index row = 0; row < rows; row++) {
                const Index *place = places + 2 * row;
                const float *mix = mixtures + 4 * row;
                Vector *even = spectra + place[0] * across + place[1],
                       *odd = even + y.count * across;
                Vector value = by_result[(tile * rows + row) * groups + group];
                even[0] += mix[0] * value, even[x.count] += mix[1] * value;
                odd[0] += mix[2] * value, odd[x.count] += mix[3] * value;
            }
            for (int parity = 0; parity < 2; parity++)
                product(y.half, across, (Layout){y.count, 1, y.half, across, 1, across, 1},
                        y.waves + parity * y.count * y.half, spectra + parity * y.count * across,
                        by_rows + parity * y.half * across);
            Index row = 0;
            IN_STEPS(first, y.half, 3) {
                for (int x_odd = 0; x_odd < 2; x_odd++)
                    for (int y_odd = 0; y_odd < 2; y_odd++)
                        product(x.half, 3, (Layout){x.count, 1, x.half, 1, across, 6, 1},
                                x.waves + x_odd * x.count * x.half,
                                by_rows + (y_odd * y.half + first) * across + x_odd * x.count,
                                folded + 6 * x_odd * x.half + 3 * y_odd);
                for (; row < first + 3; row++)
                    for (Index column = 0; column < x.half; column++) {
                        FOUR_PLACES;
                        Vector upper = even[0] + even[3], lower = even[0] - even[3];
                        Vector upper_odd = odd[0] + odd[3], lower_odd = odd[0] - odd[3];
                        Vector v[4] = {upper + upper_odd, upper - upper_odd, lower + lower_odd,
                                       lower - lower_odd};
                        UNROLLED for (int i = 0; i < 4; i++)
                            sums[point[i]] += v[i] * function[point[i]];
                        if (by_functions)
                            UNROLLED for (int i = 0; i < 4; i++)
                                by_functions[group * points + point[i]] +=
                                    windows[tile * points + point[i]] * v[i];
                    }
            }
        }
        IN_STEPS(first, points, LANES) {
            Vector square[LANES];
            UNROLLED for (int i = 0; i < LANES; i++) square[i] = sums[first + i];
            transpose(square);
            UNROLLED for (int i = 1; i < LANES; i++) square[0] += square[i];
            AT(by_windows + tile * points + first) = square[0];
        }
    }
}
