/* The baseline: the textbook closed form with libm, one loan at a time, over OpenMP threads.
 * Symbols as in docs/models/continuous.md. It has no care for rates near zero or for overflow. */
#include <math.h>

static inline double normal(double z) { return 0.5 * erfc(-z * M_SQRT1_2); }

/* r times the discounted time that x + m t + B(t) spends above zero. */
static inline double above(double x, double m, double w, double T, double root, double discount) {
    double side = x > 0 ? -1.0 : 1.0;
    x *= side;
    m *= side;
    double tail = (w + m) / (2 * w) * exp(x * (w - m)) * normal((x + w * T) / root) +
                  (w - m) / (2 * w) * exp(-x * (w + m)) * normal((x - w * T) / root) -
                  discount * normal((x + m * T) / root);
    return side > 0 ? tail : 1 - discount - tail;
}

void price(long loans, long steps, const double *thresholds, const double *rates,
           const double *covenant, const double *maturity, const double *recovery,
           const double *level, const double *drift, const double *volatility,
           const double *rate, double *out) {
#pragma omp parallel for schedule(static)
    for (long i = 0; i < loans; i++) {
        const double *B = thresholds + i * steps, *c = rates + i * (steps + 1);
        double sigma = volatility[i], r = rate[i], T = maturity[i], root = sqrt(T);
        double m = drift[i] / sigma - sigma / 2, w = sqrt(m * m + 2 * r);
        double h = log(covenant[i] / level[i]) / sigma;
        double discount = exp(-r * T), image = exp(2 * m * h);

        double alive = above(-h, m, w, T, root, discount) - image * above(h, m, w, T, root, discount);
        double interest = c[steps] * alive;
        for (long k = 0; k < steps; k++) {
            double x = log(level[i] / fmax(B[k], covenant[i])) / sigma;
            interest += (c[k] - c[k + 1]) * (above(x, m, w, T, root, discount) -
                                             image * above(x + 2 * h, m, w, T, root, discount));
        }
        double repaid = discount * (normal((m * T - h) / root) - image * normal((m * T + h) / root));
        out[i] = 100 * (interest / r + repaid + recovery[i] * (1 - repaid - alive));
    }
}
