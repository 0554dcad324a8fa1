/* The conjugate gradients of `_solvers/kld/model_minimum.py`, which explains them.
 *
 * Their time goes into reading images, so here each pass does all that it can with what it reads.
 */

#include "banded.h"
#include "filter_bank.h"

#define STRIP 512 /* points of each image, which together stay in the first cache */

#define FOR_STRIPS \
    for (Index first = 0, last; last = least(first + STRIP, points), first < points; first = last)
#define PRAGMA(words) _Pragma(#words)
#define FOR_POINTS SIMD for (Index i = first; i < last; i++)
#define SUM_POINTS(...) \
    PRAGMA(omp simd reduction(+ : __VA_ARGS__)) for (Index i = first; i < last; i++)

typedef struct { /* `ModelCurvature` */
    const Bank *filter;
    const float *scale;
    const double *gain;
    Index count; /* of BFGS vectors */
    const float *vectors, *weights;
} Curvature;

typedef struct { /* `SlopePenalty`, by axis. Each matrix is followed by its adjoint. */
    const float *threshold, *weights[2];
    const Matrix *between[2][2];
    const float *tangent[2]; /* NULL if there is none */
    const Matrix *slopes[2][2];
} SlopePenalty;

typedef struct {
    const float *links[2]; /* its `StepPenalty`: the weight between each point and the next */
    const float *wide;     /* it is preconditioned by wide * blur * wide too */
    const Matrix *blur[2];
} Pool;

typedef struct {
    Index height, width;
    const Curvature *curvature;
    const SlopePenalty *structure; /* the last part's penalty */
    const Pool *pool;              /* the first part's, or NULL if there is only one */
    const float *inverse;          /* of each part's diagonal */
    float *room;                   /* for the other kernels */
} Model;

static void along(const Model *model, int axis, const Matrix *matrix, const float *in,
                  const float *weight, const float *addend, float *out) {
    if (axis) banded_across(matrix, model->room, model->height, in, weight, addend, out);
    else banded_down(matrix, 1, model->width, in, weight, addend, out);
}

static void multiply(Index points, const float *a, const float *b, float *out) {
    Index first = 0, last = points;
    FOR_POINTS out[i] = a[i] * b[i];
}

/* The gradients of the penalties at `roots`. They need three `spare` images. */
static void penalise(const Model *model, const float *roots, float *out, float *spare) {
    const Index points = model->height * model->width;
    if (model->pool) {
        const Index width = model->width;
        const float *down = model->pool->links[0], *across = model->pool->links[1];
        for (Index first = 0, last = width; first < points; first += width, last += width) {
            /* The last row has no links down, and the last column's across are zero. */
            FOR_POINTS out[i] = 0;
            if (first)
                FOR_POINTS out[i] = down[i - width] * (roots[i] - roots[i - width]);
            if (last < points)
                FOR_POINTS out[i] += down[i] * (roots[i] - roots[i + width]);
            SIMD for (Index i = first + 1; i < last; i++)
                out[i] += across[i - 1] * (roots[i] - roots[i - 1]);
            SIMD for (Index i = first; i < last - 1; i++)
                out[i] += across[i] * (roots[i] - roots[i + 1]);
        }
        roots += points, out += points;
    }
    const SlopePenalty *penalty = model->structure;
    float *slope = spare, *other = spare + points, *tangential = other + points;
    multiply(points, penalty->threshold, roots, out);
    for (int axis = 0; axis < 2; axis++) {
        along(model, axis, penalty->between[axis][0], roots, penalty->weights[axis], NULL, slope);
        along(model, axis, penalty->between[axis][1], slope, NULL, axis ? other : out,
              axis ? out : other);
    }
    if (!penalty->tangent[0]) return;
    along(model, 0, penalty->slopes[0][0], roots, penalty->tangent[0], NULL, slope);
    along(model, 1, penalty->slopes[1][0], roots, penalty->tangent[1], slope, tangential);
    for (int axis = 0; axis < 2; axis++) {
        multiply(points, penalty->tangent[axis], tangential, slope);
        along(model, axis, penalty->slopes[axis][1], slope, NULL, axis ? other : out,
              axis ? out : other);
    }
}

static double cubic(const double c[4], double t) {
    return ((c[0] * t + c[1]) * t + c[2]) * t + c[3];
}

/* The least positive root of a cubic that is negative at 0 and rises in the end, or else 0. */
static double first_root(const double c[4]) {
    if (!(c[0] > 0 && c[3] < 0)) return 0;
    double low = 0, high = 1e-30, spread = c[1] * c[1] - 3 * c[0] * c[2];
    double peak = spread > 0 ? (-c[1] - __builtin_sqrt(spread)) / (3 * c[0]) : 0;
    if (peak > 0 && cubic(c, peak) >= 0) high = peak;
    while (cubic(c, high) < 0) low = high, high *= 2;
    for (int halving = 0; halving < 60; halving++) {
        double middle = (low + high) / 2;
        if (cubic(c, middle) < 0) low = middle;
        else high = middle;
    }
    return cubic(c, high) >= 0 ? high : 0;
}

/* Moves `roots` (part, y, x), and with them `twice` the misfit's gradient.
 * `work` is zeroed, and has four images for each part, and five more.
 */
EXPORTED void model_steps(const Model *model, Index steps, float *roots, float *twice,
                          float *work) {
    const Curvature curvature = *model->curvature;
    const Pool *pool = model->pool;
    const Index points = model->height * model->width, parts = pool ? 2 : 1, all = parts * points;
    float *by_penalty = work, *by_direction = work + all, *directions = work + 2 * all,
          *descents = work + 3 * all;
    /* The change of the sample is 2 t linear + t^2 square. */
    float *linear = work + 4 * all, *square = linear + points;
    float *spare = square + points, *of_linear = spare, *of_square = spare + points,
          *blurred = spare + 2 * points;
    double length = 0, last_size = __builtin_inf(), on_linear[curvature.count + 1],
           on_square[curvature.count + 1];
    penalise(model, roots, by_penalty, spare);

    for (Index step = 0;; step++) {
        /* Take the step that was found last, and precondition the slope there. */
        double size = 0, shared = 0, left = 0;
        FOR_STRIPS {
            const float t = length, a = 4 * length * *curvature.gain,
                        b = 2 * length * length * *curvature.gain;
            if (step)
                FOR_POINTS twice[i] += a * of_linear[i] + b * of_square[i];
            for (Index n = 0; step && n < curvature.count; n++) {
                const float amount =
                    curvature.weights[n] * length * (4 * on_linear[n] + 2 * length * on_square[n]);
                FOR_POINTS twice[i] += amount * curvature.vectors[n * points + i];
            }
            for (Index part = 0; part < all; part += points) {
                float *root = roots + part, *rough = by_penalty + part, *descent = descents + part;
                const float *direction = directions + part, *change = by_direction + part,
                            *inverse = model->inverse + part;
                float with_new = 0, with_old = 0, with_direction = 0;
                SUM_POINTS(with_new, with_old, with_direction) {
                    root[i] += t * direction[i], rough[i] += t * change[i];
                    float slope = root[i] * twice[i] + rough[i];
                    with_old += slope * descent[i], with_direction += slope * direction[i];
                    descent[i] = inverse[i] * slope;
                    with_new += slope * descent[i];
                }
                size += with_new, shared += with_old, left += with_direction;
            }
            if (pool)
                FOR_POINTS of_linear[i] = pool->wide[i] * (roots[i] * twice[i] + by_penalty[i]);
        }
        if (step == steps) return;
        if (pool) {
            along(model, 0, pool->blur[0], of_linear, NULL, NULL, of_square);
            along(model, 1, pool->blur[1], of_square, NULL, NULL, blurred);
            FOR_STRIPS {
                float sum = 0;
                SUM_POINTS(sum) sum += of_linear[i] * blurred[i];
                size += sum;
            }
        }
        if (!(size > 0)) return;

        /* The next direction, and the two changes of the sample along it. */
        const float kept = size > shared ? (size - shared) / last_size : 0;
        double slope[4] = {0, 0, 0, kept * left - size}; /* of the model along it, as a cubic */
        for (Index n = 0; n < curvature.count; n++) on_linear[n] = on_square[n] = 0;
        last_size = size;
        FOR_STRIPS {
            if (pool)
                FOR_POINTS descents[i] += pool->wide[i] * blurred[i];
            FOR_POINTS linear[i] = square[i] = 0;
            for (Index part = 0; part < all; part += points)
                FOR_POINTS {
                    float direction = directions[part + i] =
                        kept * directions[part + i] - descents[part + i];
                    linear[i] += roots[part + i] * direction, square[i] += direction * direction;
                }
            float sum = 0;
            SUM_POINTS(sum) sum += twice[i] * square[i];
            slope[2] += sum;
            for (Index n = 0; n < curvature.count; n++) {
                const float *vector = curvature.vectors + n * points;
                float a = 0, b = 0;
                SUM_POINTS(a, b) a += vector[i] * linear[i], b += vector[i] * square[i];
                on_linear[n] += a, on_square[n] += b;
            }
        }
        penalise(model, directions, by_direction, spare);
        bank_filtered(curvature.filter, (void *)model->room, linear, curvature.scale,
                      curvature.scale, of_linear);
        bank_filtered(curvature.filter, (void *)model->room, square, curvature.scale,
                      curvature.scale, of_square);

        /* The exact line search. */
        FOR_STRIPS {
            float a = 0, b = 0, c = 0, rough = 0;
            SUM_POINTS(a, b, c)
                a += square[i] * of_square[i], b += linear[i] * of_square[i],
                    c += linear[i] * of_linear[i];
            for (Index part = 0; part < all; part += points)
                SUM_POINTS(rough) rough += directions[part + i] * by_direction[part + i];
            slope[0] += 2 * *curvature.gain * a, slope[1] += 6 * *curvature.gain * b,
                slope[2] += 4 * *curvature.gain * c + rough;
        }
        for (Index n = 0; n < curvature.count; n++) {
            slope[0] += 2 * curvature.weights[n] * on_square[n] * on_square[n];
            slope[1] += 6 * curvature.weights[n] * on_linear[n] * on_square[n];
            slope[2] += 4 * curvature.weights[n] * on_linear[n] * on_linear[n];
        }
        if (!(length = first_root(slope))) return; /* rounding error now hides any further gain */
    }
}
