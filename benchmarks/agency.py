"""The optimal contract against shooting with SciPy, and its Jacobian against a solve."""

import numpy as np

import psdjax as psd
from benchmarks.timing import median_seconds, table
from psdjax import agency
from tests.agency.cases import by_shooting, random_terms

SIZE = 1000
SAMPLE = 30  # SciPy solves one model at a time, so a sample times it
BLOCK = 125


def main():
    terms = random_terms(SIZE)
    models, rows = agency.Model(**terms), np.array([*terms.values()]).T[:SAMPLE].tolist()
    solve, jacobian = (
        psd.blockwise(fn, block_size=BLOCK) for fn in (agency.solve, agency.comparative_statics)
    )

    def shooting(tolerance):
        return np.array([by_shooting(*row, tolerance) for row in rows])

    def error(found):
        return (abs(found - exact) / np.where(exact == 0, 1, abs(exact))).max()

    exact, c = shooting(1e-13), solve(models)
    ours = [c.payout_boundary, c.distress_boundary, c.initial_promise, c.initial_value]
    ours = error(np.array([*ours, c.monitoring_value]).T[:SAMPLE])
    rivals = {
        "shooting": lambda: shooting(1e-9),
        "solve": lambda: solve(models),
        "jacobian": lambda: jacobian(models),
    }
    seconds = median_seconds(rivals, rounds=5)
    theirs, each, all_slopes = (seconds[k] / (SIZE, SAMPLE)[k == "shooting"] for k in rivals)
    table(
        f"{SIZE:,} optimal contracts, of which {(c.status == 0).sum():,} converged",
        ["", "µs a model", "throughput against SciPy", "worst relative error", "against a solve"],
        [
            ["SciPy shooting", f"{1e6 * theirs:,.0f}", "1", f"{error(shooting(1e-9)):.0e}", ""],
            ["`solve`", f"{1e6 * each:,.0f}", f"{theirs / each:.0f}", f"{ours:.0e}", "1"],
            [
                "`comparative_statics`",
                f"{1e6 * all_slopes:,.0f}",
                "",
                "",
                f"{all_slopes / each:.1f}",
            ],
        ],
    )
