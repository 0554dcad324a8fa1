#include "vectors.h"

typedef struct {
    Index length, size; /* the matrix's rows and columns */
    Index width;        /* the columns that each block of rows has */
    const Index *first; /* each block's first column */
    const float *taps;  /* (block, column, row); the last block overlaps the one before */
} Matrix;

/* In both, out = weight * (matrix times in) + addend. Those two may be NULL, but not `out` itself.
 */

/* For `in` of shape (sheets, size, lines). */
EXPORTED void banded_down(const Matrix *matrix, Index sheets, Index lines, const float *in,
                          const float *weight, const float *addend, float *out);

/* For `in` of shape (lines, size). They are transposed in `room`, of (size + length, 3 vectors). */
EXPORTED void banded_across(const Matrix *matrix, float *room, Index lines, const float *in,
                            const float *weight, const float *addend, float *out);
