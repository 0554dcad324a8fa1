/* The components of the frames' tiles in a basis, read from where the frames lie. */

#include "vectors.h"

#define FRAMES (LANES / 2) /* at a time; with three vectors each, their sums fill the registers */

typedef struct {
    Index pixels, groups; /* of a tile; and the vectors that hold all its components */
    const Vector *values; /* (pixel, group) */
} Basis;

INLINE void block(int groups, Basis basis, const float *const *frames, const Index *places,
                  Vector *out) {
    Vector sums[FRAMES][3] = {{{0}}};
    for (Index pixel = 0; pixel < basis.pixels; pixel++, basis.values += basis.groups)
        UNROLLED for (int f = 0; f < FRAMES; f++)
            UNROLLED for (int g = 0; g < groups; g++)
                sums[f][g] += frames[f][places[pixel]] * basis.values[g];
    UNROLLED for (int f = 0; f < FRAMES; f++)
        UNROLLED for (int g = 0; g < groups; g++) out[f * basis.groups + g] = sums[f][g];
}

/* out (tile, frame, group), from `count` frames and the `places` (tile, pixel) in them. */
EXPORTED void tile_components(Index count, const float *const *frames, Index tiles,
                              const Index *places, const Basis *basis, Vector *out) {
    IN_STEPS(frame, count, FRAMES)
        for (Index tile = 0; tile < tiles; tile++)
            for (Index group = 0; group < basis->groups; group += 3) {
                const Basis rest = {basis->pixels, basis->groups, basis->values + group};
                const Index *own = places + tile * basis->pixels;
                Vector *into = out + (tile * count + frame) * basis->groups + group;
                switch (basis->groups - group) {
                case 1: block(1, rest, frames + frame, own, into); break;
                case 2: block(2, rest, frames + frame, own, into); break;
                default: block(3, rest, frames + frame, own, into);
                }
            }
}
