/* Circular convolutions of real planes, by an FFT that transforms a line in each lane.
 *
 * A plane is transformed along x, two real rows as one complex one, and then along y. Its spectrum
 * has the axes (vector of frequencies along x, frequency along y). Multiplying between the
 * transforms, while a group is in the cache, is what makes this quicker than a library's FFT.
 * An inverse transform is a forward one between two swaps of the real and imaginary parts.
 */

#include "filter_bank.h"

INLINE Complex plus(Complex a, Complex b) { return (Complex){a.real + b.real, a.imag + b.imag}; }
INLINE Complex minus(Complex a, Complex b) { return (Complex){a.real - b.real, a.imag - b.imag}; }
INLINE Complex plus_i(Complex a, Complex b) { return (Complex){a.real - b.imag, a.imag + b.real}; }
INLINE Complex minus_i(Complex a, Complex b) { return (Complex){a.real + b.imag, a.imag - b.real}; }
INLINE Complex scaled(float c, Complex a) { return (Complex){c * a.real, c * a.imag}; }
INLINE Complex swapped(Complex a) { return (Complex){a.imag, a.real}; }
INLINE Complex conjugate(Complex a) { return (Complex){a.real, -a.imag}; }
INLINE Complex times(Complex a, Complex b) {
    return (Complex){a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real};
}

/* The discrete Fourier transform of two to five values, in place. */
INLINE void small_butterfly(int radix, Complex *z) {
    if (radix == 2) {
        Complex sum = plus(z[0], z[1]);
        z[1] = minus(z[0], z[1]), z[0] = sum;
    } else if (radix == 3) {
        Complex sum = plus(z[1], z[2]), odd = scaled(0.8660254038f, minus(z[1], z[2]));
        Complex even = minus(z[0], scaled(0.5f, sum));
        z[0] = plus(z[0], sum), z[1] = minus_i(even, odd), z[2] = plus_i(even, odd);
    } else if (radix == 4) {
        Complex a = plus(z[0], z[2]), b = minus(z[0], z[2]);
        Complex c = plus(z[1], z[3]), d = minus(z[1], z[3]);
        z[0] = plus(a, c), z[1] = minus_i(b, d), z[2] = minus(a, c), z[3] = plus_i(b, d);
    } else {
        const float cos1 = 0.3090169944f, cos2 = -0.8090169944f; /* of 1 and 2 fifths of a turn */
        const float sin1 = 0.9510565163f, sin2 = 0.5877852523f;
        Complex a = plus(z[1], z[4]), b = minus(z[1], z[4]);
        Complex c = plus(z[2], z[3]), d = minus(z[2], z[3]);
        Complex even1 = plus(plus(z[0], scaled(cos1, a)), scaled(cos2, c));
        Complex even2 = plus(plus(z[0], scaled(cos2, a)), scaled(cos1, c));
        Complex odd1 = plus(scaled(sin1, b), scaled(sin2, d));
        Complex odd2 = minus(scaled(sin2, b), scaled(sin1, d));
        z[0] = plus(z[0], plus(a, c));
        z[1] = minus_i(even1, odd1), z[4] = plus_i(even1, odd1);
        z[2] = minus_i(even2, odd2), z[3] = plus_i(even2, odd2);
    }
}

/* The same, and of six or ten by Good's prime factors, which need no twiddles between them. */
INLINE void butterfly(int radix, Complex *z) {
    if (radix <= 5) {
        small_butterfly(radix, z);
        return;
    }
    const int half = radix / 2;
    Complex even[5], odd[5];
    UNROLLED for (int j = 0; j < half; j++) {
        Complex own = z[2 * j], opposite = z[(2 * j + half) % radix];
        even[j] = plus(own, opposite), odd[j] = minus(own, opposite);
    }
    small_butterfly(half, even), small_butterfly(half, odd);
    UNROLLED for (int k = 0; k < radix; k++) z[k] = (k % 2 ? odd : even)[k % half];
}

INLINE void split_at(int radix, Complex *first, Index apart, const float *twiddles, Index turn) {
    Complex z[10];
    UNROLLED for (int j = 0; j < radix; j++) z[j] = first[j * apart];
    butterfly(radix, z);
    first[0] = z[0];
    UNROLLED for (int j = 1; j < radix; j++) {
        Complex own = z[j];
        if (twiddles) {
            float c = twiddles[2 * j * turn], s = twiddles[2 * j * turn + 1];
            own = (Complex){c * own.real - s * own.imag, s * own.real + c * own.imag};
        }
        first[j * apart] = own;
    }
}

/* One stage of decimation in frequency: each of `runs` runs is split into `radix` shorter ones. */
INLINE void stage(int radix, const Axis *axis, Complex *line, Index runs) {
    const float *twiddles = axis->twiddles;
    Index apart = axis->size / (runs * radix);
    if (!twiddles) __builtin_unreachable();
    for (Index run = 0; run < runs; run++, line += radix * apart) {
        split_at(radix, line, apart, NULL, 0);
        for (Index k = 1; k < apart; k++) split_at(radix, line + k, apart, twiddles, k * runs);
    }
}

/* The Cooley-Tukey FFT in place. It leaves frequency k at `places[k]`. */
static void transform(const Axis *axis, Complex *line) {
    const Index *radix = axis->radices;
    for (Index runs = 1; runs < axis->size; runs *= *radix++) {
        switch (*radix) {
        case 2: stage(2, axis, line, runs); break;
        case 3: stage(3, axis, line, runs); break;
        case 4: stage(4, axis, line, runs); break;
        case 5: stage(5, axis, line, runs); break;
        case 6: stage(6, axis, line, runs); break;
        default: stage(10, axis, line, runs);
        }
    }
}

/* Part 0 of a complex number is the real one, and part 1 the imaginary. */
#define PART(number, part) ((Vector *)&(number))[part]

/* Twice the transform along x of `plane` times `weight`, which may be NULL. */
static void rows_forward(const Bank *bank, const float *plane, const float *weight,
                         Complex *spectrum, Complex *line) {
    const Index height = bank->y.size, width = bank->x.size, *places = bank->x.places;
    Vector square[LANES];
    IN_STEPS(top, height, 2 * LANES) {
        for (int part = 0; part < 2; part++)
            IN_STEPS(left, width, LANES) {
                Index corner = (top + part * LANES) * width + left;
                UNROLLED for (int i = 0; i < LANES; i++) square[i] = AT(plane + corner + i * width);
                if (weight)
                    UNROLLED for (int i = 0; i < LANES; i++)
                        square[i] *= AT(weight + corner + i * width);
                transpose(square);
                UNROLLED for (int i = 0; i < LANES; i++) PART(line[left + i], part) = square[i];
            }
        transform(&bank->x, line);
        for (Index group = 0; group < bank->groups; group++) {
            Complex rows[2][LANES]; /* the two real rows' spectra, told apart by their symmetry */
            for (Index i = 0, k = group * LANES; i < LANES; i++, k++) {
                Complex own = line[places[k]], opposite = line[places[k ? width - k : 0]];
                rows[0][i] = (Complex){own.real + opposite.real, own.imag - opposite.imag};
                rows[1][i] = (Complex){own.imag + opposite.imag, opposite.real - own.real};
            }
            for (int half = 0; half < 2; half++)
                for (int part = 0; part < 2; part++) {
                    Complex *into = spectrum + group * height + top + half * LANES;
                    UNROLLED for (int i = 0; i < LANES; i++) square[i] = PART(rows[half][i], part);
                    transpose(square);
                    UNROLLED for (int i = 0; i < LANES; i++) PART(into[i], part) = square[i];
                }
        }
    }
}

/* The inverse along x of two vectors of rows from `top`, whose `columns` are as `transform` leaves
 * them. Point x of the first is then the imaginary part of `line[places[x]]`, and of the other the
 * real.
 */
static void rows_inverse(const Bank *bank, const Complex *columns, Index top, Complex *line) {
    const Index height = bank->y.size, width = bank->x.size, passed = bank->groups * LANES;
    Vector square[LANES];
    for (Index k = passed; k <= width - passed; k++) line[k] = (Complex){{0}, {0}};
    for (Index group = 0; group < bank->groups; group++) {
        Complex rows[2][LANES];
        for (int half = 0; half < 2; half++)
            for (int part = 0; part < 2; part++) {
                const Index *places = bank->y.places + top + half * LANES;
                UNROLLED for (int i = 0; i < LANES; i++)
                    square[i] = PART(columns[group * height + places[i]], 1 - part);
                transpose(square);
                UNROLLED for (int i = 0; i < LANES; i++) PART(rows[half][i], part) = square[i];
            }
        for (Index i = 0, k = group * LANES; i < LANES && 2 * k <= width; i++, k++) {
            Complex a = rows[0][i], b = rows[1][i];
            if (k == 0 || 2 * k == width) {
                line[k] = (Complex){b.real, a.real};
            } else {
                line[k] = swapped(plus_i(a, b));
                line[width - k] = (Complex){b.real - a.imag, a.real + b.imag};
            }
        }
    }
    transform(&bank->x, line);
}

/* Fills `plane` from its `columns`, times `weight`, which may be NULL. */
static void to_plane(const Bank *bank, const Complex *columns, const float *weight, float *plane,
                     Complex *line) {
    const Index width = bank->x.size, *places = bank->x.places;
    Vector square[LANES];
    IN_STEPS(top, bank->y.size, 2 * LANES) {
        rows_inverse(bank, columns, top, line);
        for (int half = 0; half < 2; half++)
            IN_STEPS(left, width, LANES) {
                Index corner = (top + half * LANES) * width + left;
                UNROLLED for (int i = 0; i < LANES; i++)
                    square[i] = PART(line[places[left + i]], 1 - half);
                transpose(square);
                if (weight)
                    UNROLLED for (int i = 0; i < LANES; i++)
                        square[i] *= AT(weight + corner + i * width);
                UNROLLED for (int i = 0; i < LANES; i++) AT(plane + corner + i * width) = square[i];
            }
    }
}

/* One filter's `columns`, from a `spectrum` that the first filter finishes transforming along y. */
static void filter_columns(const Bank *bank, Index filter, Complex *spectrum, Complex *columns) {
    const Index height = bank->y.size, *places = bank->y.places;
    const Complex *response = bank->responses + filter * bank->groups * height;
    for (Index group = 0; group < bank->groups; group++) {
        if (filter == 0) transform(&bank->y, spectrum);
        for (Index k = 0; k < height; k++)
            columns[k] = swapped(times(spectrum[places[k]], response[k]));
        transform(&bank->y, columns);
        spectrum += height, columns += height, response += height;
    }
}

/* In all that follow, `room` has space for two spectra and a row, and a weight may be NULL. */
#define DIVIDE_ROOM \
    const Index height = bank->y.size, width = bank->x.size; \
    const Index whole = (width / 2 / LANES + 1) * height; /* a spectrum, and more than a plane */ \
    Complex *spectrum = room, *columns = room + whole, *line = columns + whole

/* out[k] = after * (filter k of (before * plane)) */
EXPORTED void bank_filtered(const Bank *bank, Complex *room, const float *plane,
                            const float *before, const float *after, float *out) {
    DIVIDE_ROOM;
    rows_forward(bank, plane, before, spectrum, line);
    for (Index filter = 0; filter < bank->count; filter++) {
        filter_columns(bank, filter, spectrum, columns);
        to_plane(bank, columns, after, out + filter * height * width, line);
    }
}

/* out = the sum over k of (the adjoint of filter k of (weights[k] * planes[k])) */
EXPORTED void bank_adjoint(const Bank *bank, Complex *room, const float *planes,
                           const float *const *weights, float *out) {
    DIVIDE_ROOM;
    const Complex *response = bank->responses;
    for (Index filter = 0; filter < bank->count; filter++) {
        rows_forward(bank, planes + filter * height * width, weights[filter], spectrum, line);
        for (Index group = 0; group < bank->groups; group++, response += height) {
            Complex *own = spectrum + group * height, *sum = columns + group * height;
            transform(&bank->y, own);
            for (Index k = 0; k < height; k++) {
                Complex term = swapped(times(own[bank->y.places[k]], conjugate(response[k])));
                sum[k] = filter ? plus(sum[k], term) : term;
            }
            if (filter == bank->count - 1) transform(&bank->y, sum);
        }
    }
    to_plane(bank, columns, NULL, out, line);
}

typedef struct {
    Index size, before;  /* of the frame, and of the margin before it */
    const Index *places; /* of each point of the plane, in the frame */
} Margins;

static void pad(const Bank *bank, Margins y, Margins x, const float *frame, float *plane) {
    for (Index row = 0; row < bank->y.size; row++, plane += bank->x.size) {
        const float *own = frame + y.places[row] * x.size;
        for (Index i = 0; i < x.before; i++) plane[i] = own[x.places[i]];
        for (Index i = 0; i < x.size; i++) plane[x.before + i] = own[i];
        for (Index i = x.before + x.size; i < bank->x.size; i++) plane[i] = own[x.places[i]];
    }
}

/* sums[k] += (filter k of (weight * padded frame))^2, for the `count` frames that are `chosen`.
 * Each sum has the axes (two vectors of rows, x), in the order that `rows_inverse` gives, since
 * transposing it just once is quicker.
 */
EXPORTED void bank_squares(const Bank *bank, Complex *room, const float *frames, Index count,
                           const Index *chosen, const Margins margins[2], const float *weight,
                           Complex *sums) {
    DIVIDE_ROOM;
    for (Index n = 0; n < count; n++) {
        Complex *sum = sums;
        const float *frame = frames + chosen[n] * margins[0].size * margins[1].size;
        pad(bank, margins[0], margins[1], frame, (float *)columns);
        rows_forward(bank, (float *)columns, weight, spectrum, line);
        for (Index filter = 0; filter < bank->count; filter++) {
            filter_columns(bank, filter, spectrum, columns);
            IN_STEPS(top, height, 2 * LANES) {
                rows_inverse(bank, columns, top, line);
                for (Index x = 0; x < width; x++, sum++) {
                    sum->real += line[x].imag * line[x].imag;
                    sum->imag += line[x].real * line[x].real;
                }
            }
        }
    }
}
