/* The limit for a loan whose call follows the market: psdjax's own algorithm
 * (psdjax/loans/engines/scheduled/smooth_date.py), in C with `omp simd`. It prices five-year
 * quarterly bullets that are callable at par, with the terms of market.py, and checks no input.
 * As in psdjax, the spread's matrices are worked out anew for each loan. */
#include <math.h>
#include <string.h>

enum { DATES = 20, NODES = 80, CENTRE = 43, TAPS = 10, PATCH = 40, NEAR = 23, REACH = 6 };
enum { SPREADS = 16, COST = 0, PRICE = 1 };
#define INLINE static inline __attribute__((always_inline))

static const double DENSITY = 1.85, PATCH_DENSITY = 3.1, SPACING = 2.5 / 7.5;
static const double SIGMA = 0.01, KAPPA = 0.3, DISPERSION = 0.01, SALES = 0.18, SENSITIVITY = 8;
static const double RAMP[] = {RAMP_POLYNOMIAL}, SERIES[SPREADS + 2][SPREADS] = {SERIES_MATRIX};
static const double OVER[] = {MILLS_NUMERATOR}, UNDER[] = {MILLS_DENOMINATOR};

typedef double Values[2][SPREADS][NODES];
typedef struct { double weights[SPREADS][SPREADS], discount[SPREADS]; } Step;
typedef struct {
    long tiers;
    const double *rates;
    double bounds[66], covenant, recovery, cost; /* places today, from the worst tier up */
} Loan;

INLINE double loading(double years) { return -expm1(-KAPPA * years) / KAPPA; }

/* The discounted step of the spread over the quarter that begins at `start`. */
INLINE void spread_step(Step *step, double start, double quarter) {
    double earlier = sqrt(loading(2 * start) / 2), later = sqrt(loading(2 * start + 0.5) / 2);
    double kept = exp(-KAPPA / 4), variance = loading(0.5) / 2, own = loading(0.25), on_end = own / (1 + kept);
    double convexity = SIGMA * SIGMA / 2 * own * (pow(loading(start), 2) + own * earlier * earlier);
    double width = variance / pow(later * SPACING * SPREADS, 2), damping[SPREADS], at_end[SPREADS];
#pragma omp simd
    for (int m = 0; m < SPREADS; m++) {
        damping[m] = exp(-0.5 * width * M_PI * M_PI * m * m);
        at_end[m] = exp(-on_end * SIGMA * later * SPACING * (m - 7.5));
    }
    for (int i = 0; i < SPREADS; i++) {
        double y = SIGMA * earlier * SPACING * (i - 7.5), mean = 0.5 + kept * earlier / later * (i - 7.5) / SPREADS;
        double terms[SPREADS + 2] = {mean, mean * mean + width}, row[SPREADS] = {0};
#pragma omp simd
        for (int m = 0; m < SPREADS; m++) terms[m + 2] = cos(M_PI * m * mean) * damping[m];
        for (int m = 0; m < SPREADS + 2; m++)
#pragma omp simd
            for (int j = 0; j < SPREADS; j++) row[j] += terms[m] * SERIES[m][j];
        step->discount[i] = quarter * exp(-own * y - convexity);
        double at_start = step->discount[i] * exp(on_end * kept * y - variance * pow(SIGMA * on_end, 2) / 2);
#pragma omp simd
        for (int j = 0; j < SPREADS; j++) step->weights[i][j] = at_start * row[j] * at_end[j];
    }
}

INLINE void ramp(double *weights, int count, double place) {
#pragma omp simd
    for (int k = 0; k < count; k++) {
        double v = fmin(fmax((k - place) / REACH, -1), 1), t = 2 * v * v - 1, even = RAMP[12], odd = RAMP[13];
#pragma GCC unroll 6
        for (int n = 10; n >= 0; n -= 2) even = even * (t * t) + RAMP[n], odd = odd * (t * t) + RAMP[n + 1];
        weights[k] = 0.5 + v * (even + t * odd);
    }
}

INLINE double decay(double x) {
    double u = fmin(x, 100) / -128, y = 1 + u * (1 + u * (1. / 2 + u * (1. / 6 + u * (1. / 24 + u / 120))));
#pragma GCC unroll 7
    for (int n = 0; n < 7; n++) y *= y;
    return y;
}

/* In place, from the claims' values after a date to those on it. Node k is at zero + k * unit. */
INLINE void settle(const Loan *loan, const Step *step, Values values, int count, double zero, double unit) {
    double sound[NODES], above[NODES], interest[NODES], missed[NODES], in_ratio[NODES];
    double covenant = fmax((loan->covenant - zero) / unit, -2 * REACH), sales = 1 - pow(1 - SALES, 0.25);
    ramp(sound, count, covenant);
    for (int k = 0; k < count; k++) interest[k] = loan->rates[loan->tiers - 1] / 4, missed[k] = sound[k] * interest[k];
    for (long tier = 1; tier < loan->tiers; tier++) {
        double place = (loan->bounds[tier] - zero) / unit, *in_force = place > covenant ? above : sound;
        double change = (loan->rates[loan->tiers - 1 - tier] - loan->rates[loan->tiers - tier]) / 4;
        ramp(above, count, place);
#pragma omp simd
        for (int k = 0; k < count; k++) interest[k] += change * above[k], missed[k] += change * in_force[k];
    }
    Values going_on;
    for (int f = COST; f <= PRICE; f++)
        for (int i = 0; i < SPREADS; i++)
#pragma omp simd
            for (int k = 0; k < count; k++) {
                double total = step->discount[i] * interest[k];
#pragma GCC unroll 16
                for (int j = 0; j < SPREADS; j++) total += step->weights[i][j] * values[f][j][k];
                going_on[f][i][k] = total;
            }
    const double *middle = going_on[COST][SPREADS / 2];
    for (int k = 1; k < count - 1; k++) in_ratio[k] = fmin(fabs(middle[k + 1] - middle[k - 1]) / 2, 0.01);
    in_ratio[0] = in_ratio[1], in_ratio[count - 1] = in_ratio[count - 2];
    for (int i = 0; i < SPREADS; i++) {
        int row = i < 1 ? 1 : i > SPREADS - 2 ? SPREADS - 2 : i;
        double strike = 1 + loan->cost / 100, recovery = loan->recovery, discount = step->discount[i];
#pragma omp simd
        for (int k = 0; k < count; k++) {
            double cost = going_on[COST][i][k], sells = sales * sound[k] * decay(SENSITIVITY * fmax(1 - cost, 0));
            double in_spread = fabs(going_on[COST][row + 1][k] - going_on[COST][row - 1][k]) / 2;
            double per = 1 / fmax(0.4 * fmax(in_spread, in_ratio[k]), DISPERSION), drawn = DISPERSION * per;
            double z = fmin(fmax((cost - strike) * per, -12), 12), s = fabs(z), density = decay(z * z / 2) / sqrt(2 * M_PI);
            double over = OVER[0] + s * (OVER[1] + s * (OVER[2] + s * (OVER[3] + s * OVER[4])));
            double under = 1 + s * (UNDER[1] + s * (UNDER[2] + s * (UNDER[3] + s * (UNDER[4] + s * UNDER[5]))));
            double tail = density * (sqrt(M_PI / 2) / OVER[0]) * over / under, may_call = sound[k] - sells;
            double calls = may_call * ((z > 0 ? 1 - tail : tail) + (1 - drawn * drawn) / 2 * z * density);
            double paid = (1 - sound[k]) * recovery + discount * (missed[k] - sound[k] * interest[k]) + sells;
            values[COST][i][k] = paid + calls * strike + (may_call - calls) * cost - may_call * DISPERSION * drawn * density;
            values[PRICE][i][k] = paid + calls + (may_call - calls) * going_on[PRICE][i][k];
        }
    }
}

INLINE void smooth(double *values, const double *taps) {
    double padded[NODES + 2 * TAPS];
    for (int k = 0; k < TAPS; k++) padded[k] = values[0], padded[TAPS + NODES + k] = values[NODES - 1];
    memcpy(padded + TAPS, values, NODES * sizeof *values);
#pragma omp simd
    for (int k = 0; k < NODES; k++) {
        double total = taps[0] * padded[TAPS + k];
#pragma GCC unroll 10
        for (int n = 1; n <= TAPS; n++) total += taps[n] * (padded[TAPS + k - n] + padded[TAPS + k + n]);
        values[k] = total;
    }
}

/* From the nodes to the first date's own patch. All the rows share one matrix. */
INLINE void onto_patch(Values values, double zero, double unit) {
    double weights[2 * NEAR][PATCH];
    for (int n = 0; n < 2 * NEAR; n++)
#pragma omp simd
        for (int k = 0; k < PATCH; k++)
            weights[n][k] = exp(-0.5 * pow((CENTRE - NEAR + n - zero - k * unit) / DENSITY, 2)) / (DENSITY * sqrt(2 * M_PI));
    for (int row = 0; row < 2 * SPREADS; row++) {
        double *own = values[row / SPREADS][row % SPREADS], total[PATCH] = {0};
        for (int n = 0; n < 2 * NEAR; n++)
#pragma omp simd
            for (int k = 0; k < PATCH; k++) total[k] += own[CENTRE - NEAR + n] * weights[n][k];
        memcpy(own, total, sizeof total);
    }
}

void price(long loans, long steps, const double *thresholds, const double *rates,
           const double *covenant, const double *cost, const double *recovery, const double *level,
           const double *drift, const double *volatility, const double *rate, double *out) {
    double taps[TAPS + 1], total = -1;
    for (int n = 0; n <= TAPS; n++) total += 2 * (taps[n] = exp(-0.5 * pow(n / DENSITY, 2)));
    for (int n = 0; n <= TAPS; n++) taps[n] /= total;
#pragma omp parallel for schedule(dynamic, 16)
    for (long i = 0; i < loans; i++) {
        double spacing = volatility[i] / 2 / DENSITY, distance = log(level[i] / covenant[i]) / spacing;
        double trend = (drift[i] - volatility[i] * volatility[i] / 2) / 4 / spacing, quarter = exp(-rate[i] / 4);
        Loan loan = {steps + 1, rates + i * (steps + 1), {0}, CENTRE - rint(distance), recovery[i], cost[i]};
        long tier = 0;
        for (long k = 0; k < steps; k++) {
            double threshold = thresholds[i * steps + k];
            loan.bounds[steps - k] = loan.covenant + log(threshold / covenant[i]) / spacing;
            tier += level[i] <= threshold;
        }

        Values values;
        Step step;
        double sound[NODES], unit = DENSITY / PATCH_DENSITY, home = loan.covenant + distance;
        double barrier = loan.covenant - trend, zero = barrier + unit * (ceil((home - barrier) / unit) - PATCH / 2);
        ramp(sound, NODES, loan.covenant - DATES * trend);
        for (int row = 0; row < 2 * SPREADS; row++)
            for (int k = 0; k < NODES; k++) values[row / SPREADS][row % SPREADS][k] = recovery[i] + sound[k] * (1 - recovery[i]);
        for (int date = DATES - 1; date > 1; date--) {
            for (int row = 0; row < 2 * SPREADS; row++) smooth(values[row / SPREADS][row % SPREADS], taps);
            spread_step(&step, date / 4., quarter);
            settle(&loan, &step, values, NODES, date * trend, 1);
        }
        onto_patch(values, zero, unit);
        spread_step(&step, 0.25, quarter);
        settle(&loan, &step, values, PATCH, zero + trend, unit);
        spread_step(&step, 0, quarter);
        double sum = 0, weights = 0;
        for (int k = 0; k < PATCH; k++) {
            double z = (zero + k * unit - home) / DENSITY, weight = exp(-0.5 * z * z);
            for (int j = 0; j < SPREADS; j++) sum += weight * step.weights[0][j] * values[PRICE][j][k];
            weights += weight;
        }
        out[i] = 100 * (quarter * loan.rates[tier] / 4 + sum / weights);
    }
}
