/* The limit: psdjax's own algorithm (psdjax/loans/engines/continuous), in C with `omp simd`, libmvec's
 * exp and the widest vectors. It prices live loans only: it checks no input, and has no series for
 * rates near zero. Symbols as in docs/models/continuous.md. */
#include <math.h>

#define BLOCK 128
#define INLINE static inline __attribute__((always_inline))

static const double LOG_SQRT_2PI = 0.91893853320467274178;
static const double ABOVE[] = {MILLS_NUMERATOR}, BELOW[] = {MILLS_DENOMINATOR};

INLINE double mills(double z) {
    z = z > 1e14 ? 1e14 : z;
    double p = ABOVE[9], q = BELOW[10];
#pragma GCC unroll 10
    for (int k = 8; k >= 0; k--) p = p * z + ABOVE[k];
#pragma GCC unroll 10
    for (int k = 9; k >= 0; k--) q = q * z + BELOW[k];
    return p / q;
}

INLINE double scaled_cdf(double z, double density, double scale) {
    double tail = density * mills(fabs(z));
    return z > 0 ? scale - tail : tail;
}

/* 2 W R times the discounted time beyond a barrier at p + q. */
INLINE double occupation(double p, double q, double M, double R, double W, double gap, double scale) {
    double y = p + q, centre = q - p - M;
    double gaussian = exp(-0.5 * centre * centre - 2 * p * q - (R + LOG_SQRT_2PI));
    double exponent = -y * gap - 2 * M * (M > 0 ? p : -q);
    double towards = scaled_cdf(W - y, gaussian, exp(y < W ? exponent : 0));
    double away = gaussian * mills(y + W), terminal = scaled_cdf(M - y, gaussian, scale);
    double plus = M > 0 ? W + M : gap, minus = M > 0 ? gap : W - M;
    return plus * towards + minus * away - 2 * W * terminal;
}

void price(long loans, long steps, const double *thresholds, const double *rates,
           const double *covenant, const double *maturity, const double *recovery,
           const double *level, const double *drift, const double *volatility,
           const double *rate, double *out) {
#pragma omp parallel for schedule(dynamic, 16)
    for (long first = 0; first < loans; first += BLOCK) {
        long n = loans - first < BLOCK ? loans - first : BLOCK;
        double unit[BLOCK], D[BLOCK], M[BLOCK], R[BLOCK], W[BLOCK], gap[BLOCK], discount[BLOCK],
            mirror[BLOCK], total[BLOCK], below[BLOCK], barrier[BLOCK], coupon[BLOCK];
#pragma omp simd
        for (long j = 0; j < n; j++) {
            long i = first + j;
            double deviation = volatility[i] * sqrt(maturity[i]);
            unit[j] = 1 / deviation;
            D[j] = log(level[i] / covenant[i]) * unit[j];
            M[j] = drift[i] * maturity[i] * unit[j] - 0.5 * deviation;
            R[j] = rate[i] * maturity[i];
            W[j] = sqrt(M[j] * M[j] + 2 * R[j]);
            gap[j] = 2 * R[j] / (W[j] + fabs(M[j]));
            discount[j] = exp(-R[j]);
            mirror[j] = exp(-R[j] - 2 * D[j] * (M[j] > 0 ? M[j] : 0));
            total[j] = 0;
            below[j] = recovery[i] * rate[i];
        }
        for (long k = steps; k >= 0; k--) {
            for (long j = 0; j < n; j++) {
                barrier[j] = k < steps ? thresholds[(first + j) * steps + k] : 0;
                coupon[j] = rates[(first + j) * (steps + 1) + k];
            }
#pragma omp simd
            for (long j = 0; j < n; j++) {
                double B = fmax(barrier[j], covenant[first + j]);
                double X = log(level[first + j] / B) * unit[j], side = X > 0 ? -1 : 1;
                double own = occupation(0, fabs(X), side * M[j], R[j], W[j], gap[j], discount[j]);
                double image = occupation(D[j], D[j] - X, M[j], R[j], W[j], gap[j], mirror[j]);
                double riskless = X > 0 ? 2 * W[j] * (1 - discount[j]) : 0;
                total[j] += (coupon[j] - below[j]) * (riskless + side * own - image);
                below[j] = coupon[j];
            }
        }
#pragma omp simd
        for (long j = 0; j < n; j++) {
            long i = first + j;
            double sum = D[j] + M[j], gaussian = exp(-0.5 * sum * sum - (R[j] + LOG_SQRT_2PI));
            double defaulted = scaled_cdf(-sum, gaussian, discount[j]) +
                               scaled_cdf(M[j] - D[j], gaussian, mirror[j]);
            out[i] = 100 * (recovery[i] + (1 - recovery[i]) * (discount[j] - defaulted) +
                            maturity[i] * total[j] / (2 * W[j] * R[j]));
        }
    }
}
