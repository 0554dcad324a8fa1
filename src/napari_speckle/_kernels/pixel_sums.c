/* Each pixel's running statistics over the frames, in one reading of them. */

#include "vectors.h"
#include <stdint.h>

#define STRIP 1024 /* pixels, whose statistics stay in the first cache */
#define FOR_STRIPS for (Index first = 0; first < pixels; first += STRIP)
#define FOR_PIXELS SIMD for (Index i = first; i < end; i++)

/* `RunningMoments.add`, for one run of frames, with its five `sums`. `total` is added to. */
EXPORTED void add_moments(Index count, Index pixels, const float *frames, const float *origin,
                          float *sums, float *total) {
    float *squares = sums, *products = squares + pixels, *lowest = products + pixels;
    float *highest = lowest + pixels, *last = highest + pixels;
    FOR_STRIPS
        for (Index n = 0, end = least(first + STRIP, pixels); n < count; n++)
            FOR_PIXELS {
                const float value = frames[n * pixels + i] - origin[i];
                total[i] += value, squares[i] += value * value, products[i] += value * last[i];
                lowest[i] = value < lowest[i] ? value : lowest[i];
                highest[i] = value > highest[i] ? value : highest[i];
                last[i] = value;
            }
}

typedef struct { /* as in `FrameStatistics` */
    uint16_t *top, *second, *low, *top_hits, *top_frame, *changes;
    double *sums, *squares;
} Extremes;

/* `FrameStatistics._add_pixels`. Frame 0 is the one before, and frame 1 has this `place`. */
EXPORTED void add_extremes(Index count, Index pixels, const uint16_t *const *frames, Index place,
                           const Extremes *extremes) {
    const Extremes s = *extremes;
    FOR_STRIPS
        for (Index n = 1, end = least(first + STRIP, pixels); n < count; n++) {
            const uint16_t *frame = frames[n], *previous = frames[n - 1], stamp = place + n - 1;
            FOR_PIXELS {
                const double lower = frame[i] < s.top[i] ? frame[i] : s.top[i];
                s.sums[i] += lower, s.squares[i] += lower * lower;
            }
            FOR_PIXELS {
                const uint16_t value = frame[i], top = s.top[i], lower = value < top ? value : top;
                const uint16_t hits = s.top_hits[i], top_frame = s.top_frame[i];
                s.changes[i] += value != previous[i];
                s.top_hits[i] = value > top ? 1 : hits + (value == top);
                s.top_frame[i] = value > top ? stamp : top_frame;
                s.top[i] = value > top ? value : top;
                s.second[i] = lower > s.second[i] ? lower : s.second[i];
                s.low[i] = value < s.low[i] ? value : s.low[i];
            }
        }
}
