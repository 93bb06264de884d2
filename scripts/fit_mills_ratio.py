"""Fit the rational functions behind `psdjax.numerics.special.mills_ratio`.

    python scripts/fit_mills_ratio.py

prints the coefficients, lowest power first, and the largest relative error on [0, inf)
before rounding. The numerator's degree is one less than the denominator's, which gives
the 1/z tail. The fit is linearised least squares (Sanathanan-Koerner), reweighted
towards the minimax solution (Lawson), in 60-digit arithmetic.
"""

import mpmath as mp

DEGREES = {"float32": 5, "float64": 10}
POINTS = 240
SWEEPS = 24


def mills_ratio(z):
    return mp.sqrt(mp.pi / 2) * mp.exp(z * z / 2) * mp.erfc(z / mp.sqrt(2))


def half_line(count):
    """Chebyshev points of (-1, 1), mapped to (0, inf)."""
    nodes = (mp.cos(mp.pi * (k + mp.mpf(1) / 2) / count) for k in range(count))
    return [4 * (1 + t) / (1 - t) for t in nodes]


def polynomial(coefficients, z):
    return mp.fsum(c * z**k for k, c in enumerate(coefficients))


def relative_error(numerator, denominator, z):
    return polynomial(numerator, z) / polynomial(denominator, z) / mills_ratio(z) - 1


def fit(degree):
    points = half_line(POINTS)
    emphasis = [mp.mpf(1)] * POINTS
    denominator = [mp.binomial(degree, k) / 4**k for k in range(degree + 1)]
    for sweep in range(SWEEPS):
        rows, targets = [], []
        for z, weight in zip(points, emphasis, strict=True):
            exact = mills_ratio(z)
            scale = mp.sqrt(weight) / (exact * polynomial(denominator, z))
            rows.append(
                [scale * z**k for k in range(degree)]
                + [-scale * exact * z**k for k in range(1, degree + 1)]
            )
            targets.append(scale * exact)
        design = mp.matrix(rows)
        solution = list(mp.lu_solve(design.T * design, design.T * mp.matrix(targets)))
        numerator, denominator = solution[:degree], [mp.mpf(1), *solution[degree:]]
        if sweep >= 4:
            errors = [abs(relative_error(numerator, denominator, z)) for z in points]
            worst = max(errors)
            emphasis = [w * e / worst for w, e in zip(emphasis, errors, strict=True)]
    return numerator, denominator


def main():
    mp.mp.dps = 60
    for name, degree in DEGREES.items():
        numerator, denominator = fit(degree)
        worst = max(abs(relative_error(numerator, denominator, z)) for z in half_line(2000))
        print(f"{name}: relative error {mp.nstr(worst, 2)}")
        print("  numerator  ", [float(c) for c in numerator])
        print("  denominator", [float(c) for c in denominator])


if __name__ == "__main__":
    main()
