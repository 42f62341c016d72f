/* Takes water out of some cells at `rates` in m/s, but no more than there is, and adds its depth to
   `taken`. The water that stays keeps its velocity. A cell of time-step level k takes a step of
   2^k times `dt`, and those above `top_level` wait. layout.h describes a state. */
#include <stdint.h>

void drain(int64_t count, const int64_t *cells, const double *rates, const uint8_t *step_levels,
           int64_t top_level, double dt, int64_t modes, int64_t stride, double *state,
           double *taken)
{
    for (int64_t i = 0; i < count; i++) {
        const int64_t cell = cells[i];
        const double depth = state[cell];
        if (step_levels[cell] > top_level || !(depth > 0)) continue;
        const double wanted = rates[i] * dt * (1 << step_levels[cell]);
        const double left = wanted < depth ? depth - wanted : 0, share = left / depth;
        taken[i] += depth - left, state[cell] = left;
        for (int64_t row = modes; row < 3 * modes; row++) state[row * stride + cell] *= share;
    }
}
