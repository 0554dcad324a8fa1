#include "vectors.h"

typedef struct {
    Vector real, imag;
} Complex;

typedef struct {
    Index size;
    const Index *radices;  /* its factors, each from 2 to 6, or 10 */
    const Index *places;   /* where `transform` leaves each frequency */
    const float *twiddles; /* exp(-2 pi i n / size), as pairs */
} Axis;

typedef struct {
    Axis y, x;
    Index groups;             /* those that any filter passes */
    Index count;              /* of filters */
    const Complex *responses; /* (filter, group, y), over twice the number of points */
} Bank;

EXPORTED void bank_filtered(const Bank *bank, Complex *room, const float *plane,
                            const float *before, const float *after, float *out);
