/* A banded matrix times each line of an image: four rows of the matrix, on three vectors of lines,
 * at a time. */

#include "banded.h"

#define ROWS 4
#define VECTORS 3
#define LINES (VECTORS * LANES)

/* A block of the matrix times `in`. Points of a line are `stride` apart, in both `in` and `out`. */
INLINE void block_times(const Matrix *matrix, Index block, const float *in, Index stride,
                        const float *weight, const float *addend, float *out) {
    Vector sums[ROWS][VECTORS] = {{{0}}};
    const float *taps = matrix->taps + block * matrix->width * ROWS;
    in += matrix->first[block] * stride;
    for (Index column = matrix->width; column > 0; column--, in += stride, taps += ROWS)
        UNROLLED for (int row = 0; row < ROWS; row++)
            UNROLLED for (int v = 0; v < VECTORS; v++)
                sums[row][v] += taps[row] * AT(in + v * LANES);
    UNROLLED for (int row = 0; row < ROWS; row++)
        UNROLLED for (int v = 0; v < VECTORS; v++) {
            Index place = row * stride + v * LANES;
            if (weight) sums[row][v] *= AT(weight + place);
            if (addend) sums[row][v] += AT(addend + place);
            AT(out + place) = sums[row][v];
        }
}

#define SHIFTED(pointer, by) ((pointer) ? (pointer) + (by) : NULL)

EXPORTED void banded_down(const Matrix *matrix, Index sheets, Index lines, const float *in,
                          const float *weight, const float *addend, float *out) {
    for (Index sheet = 0; sheet < sheets; sheet++, in += matrix->size * lines) {
        Index block = 0;
        IN_STEPS(top, matrix->length, ROWS) {
            IN_STEPS(left, lines, LINES) {
                Index place = (sheet * matrix->length + top) * lines + left;
                block_times(matrix, block, in + left, lines, SHIFTED(weight, place),
                            SHIFTED(addend, place), out + place);
            }
            block++;
        }
    }
}

EXPORTED void banded_across(const Matrix *matrix, float *room, Index lines, const float *in,
                            const float *weight, const float *addend, float *out) {
    const Index size = matrix->size, length = matrix->length;
    float *product = room + size * LINES;
    Vector square[LANES];
    IN_STEPS(top, lines, LINES) {
        for (Index line = 0; line < LINES; line += LANES)
            IN_STEPS(left, size, LANES) {
                UNROLLED for (int i = 0; i < LANES; i++)
                    square[i] = AT(in + (top + line + i) * size + left);
                transpose(square);
                UNROLLED for (int i = 0; i < LANES; i++)
                    AT(room + (left + i) * LINES + line) = square[i];
            }
        Index block = 0;
        IN_STEPS(left, length, ROWS)
            block_times(matrix, block++, room, LINES, NULL, NULL, product + left * LINES);
        for (Index line = 0; line < LINES; line += LANES)
            IN_STEPS(left, length, LANES) {
                UNROLLED for (int i = 0; i < LANES; i++)
                    square[i] = AT(product + (left + i) * LINES + line);
                transpose(square);
                UNROLLED for (int i = 0; i < LANES; i++) {
                    Index place = (top + line + i) * length + left;
                    if (weight) square[i] *= AT(weight + place);
                    if (addend) square[i] += AT(addend + place);
                    AT(out + place) = square[i];
                }
            }
    }
}
