/* Prints the instructions of a prediction and of an update, and the bytes of stack and struct. */
#include <stdio.h>

#include "kalman.h"

enum { STEPS = 20, WATCHED = 4096, PAINT = 0x5A5A5A5A };
/* Under -icount shift=0 an instruction takes a nanosecond, and this timer counts down at 25 MHz. */
#define TIMER ((volatile unsigned *)0xE000E010)
#define INSTRUCTIONS_PER_TICK 40

static kalman_filter f;
static kalman_real mean[KALMAN_STATES], cov[KALMAN_ERRORS * KALMAN_ERRORS];

int main(void)
{
    static const kalman_real u[] = {0.3f, 0.1f, -9.8f, 0.01f, 0.02f, 0.1f, 0.01f}, y[3] = {0.01f};
    volatile unsigned *top;
    unsigned predicting = 0, updating = 0;
    int failures = 0, untouched = 0;
    __asm volatile("mov %0, sp" : "=r"(top));
    for (int k = 1; k <= WATCHED; k++) top[-k] = PAINT;
    TIMER[1] = 0xFFFFFF;
    TIMER[0] = 5;
    kalman_init(&f);
    for (int t = 0; t < STEPS; t++) {
        const unsigned before = TIMER[2];
        failures += kalman_predict(&f, u, 0);
        const unsigned between = TIMER[2];
        failures += kalman_update(&f, y, u);
        updating += (between - TIMER[2]) & 0xFFFFFF;
        predicting += (before - between) & 0xFFFFFF;
    }
    kalman_mean(&f, mean);
    kalman_cov(&f, cov);
    failures += kalman_check(&f) + kalman_reset(&f, mean, cov);
    while (top[untouched - WATCHED] == PAINT) untouched++;
    printf("%u %u %d %d\n", predicting * INSTRUCTIONS_PER_TICK / STEPS,
           updating * INSTRUCTIONS_PER_TICK / STEPS, 4 * (WATCHED - untouched), (int)sizeof f);
    return failures;
}
