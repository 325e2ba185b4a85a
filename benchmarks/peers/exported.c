/* Runs an exported filter over a log. Gives the log-likelihood, or NaN if a step fails. */
#include <math.h>

#include "kalman.h"

double filter(long steps, const kalman_real *y, const kalman_real *u, kalman_real *means)
{
    kalman_filter f;
    double total = 0;
    kalman_init(&f);
    for (long t = 0; t < steps; t++, y += KALMAN_MEASUREMENTS, u += KALMAN_INPUTS) {
        f.log_likelihood = 0;
        if (kalman_update(&f, y, u)) return NAN;
        total += f.log_likelihood;
        if (means) kalman_mean(&f, means + t * KALMAN_STATES);
        if (kalman_predict(&f, u, 0)) return NAN;
    }
    return total;
}
