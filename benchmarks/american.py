"""1,000 American puts against QuantLib's finite differences at equal error, and its fixed point."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import QuantLib as ql

import psdjax as psd
from benchmarks.puts import by_integral_equation, exactly, in_quantlib, on_the_engine, random_puts
from benchmarks.timing import median_seconds, table

SIZE = 1000
SAMPLE = 20  # QuantLib solves one put at a time, so a sample times it
BLOCK = 4  # so few keep the tridiagonal solve in one compiled loop
OURS = (41, 8), (81, 12), (161, 24)  # nodes and steps
INTEGRAL_NODES = 8, 10, 16
THEIRS = [(round(100 * 2 ** (k / 2)), 2**k * 400) for k in range(7)]


def value(put, size):
    return on_the_engine(put, *size).value(jnp.log(put[0]))


def each(puts, engine):
    return np.array([in_quantlib(put, engine) for put in puts])


def differences(size):
    return lambda process: ql.FdBlackScholesVanillaEngine(process, size[1], size[0])


def main():
    puts = random_puts(SIZE)
    exact, sample = each(puts, exactly), puts[:SAMPLE]

    def error(values):
        """The root mean square, on the sample."""
        return np.sqrt(np.mean((values[:SAMPLE] - exact[:SAMPLE]) ** 2))

    errors, rivals, rows = {x: error(each(sample, differences(x))) for x in THEIRS}, {}, []
    for size in OURS:
        own = functools.partial(value, size=size)
        solve, gradient = (psd.blockwise(x, block_size=BLOCK) for x in (own, jax.grad(own)))
        found = np.asarray(solve(puts))
        # The finest of QuantLib's meshes that is still less accurate, so the ratio is understated.
        theirs = [x for x in THEIRS if errors[x] >= error(found)][-1]
        rivals = {
            "solve": functools.partial(solve, puts),
            "gradient": functools.partial(gradient, puts),
            "differences": functools.partial(each, sample, differences(theirs)),
            "fixed point": functools.partial(each, puts, ql.QdFpAmericanEngine),
        }
        ms = {k: 1e3 * x / SIZE for k, x in median_seconds(rivals, rounds=3).items()}
        ms["differences"] *= SIZE / SAMPLE
        names = "{} nodes, {} steps".format
        rows += [
            [
                f"QuantLib, {names(*theirs)}",
                f"{errors[theirs]:.1e}",
                "",
                f"{ms['differences']:.0f}",
                "1",
                "",
            ],
            [
                f"`step_back`, {names(*size)}",
                f"{error(found):.1e}",
                f"{abs(found - exact).max():.1e}",
                f"{ms['solve']:.2f}",
                f"{ms['differences'] / ms['solve']:.0f}",
                f"{ms['gradient'] / ms['solve']:.1f}",
            ],
        ]
    found = each(puts, ql.QdFpAmericanEngine)
    figures = f"{error(found):.1e}", f"{abs(found - exact).max():.1e}", f"{ms['fixed point']:.2f}"
    rows.append(
        ["`QdFpAmericanEngine`", *figures, f"{ms['differences'] / ms['fixed point']:.0f}", ""]
    )
    for nodes in INTEGRAL_NODES:
        own = functools.partial(by_integral_equation, nodes=nodes)
        solve, gradient = (psd.blockwise(x, block_size=32) for x in (own, jax.grad(own)))
        runs = {k: functools.partial(x, puts) for k, x in (("solve", solve), ("slopes", gradient))}
        own_ms = {k: 1e3 * x / SIZE for k, x in median_seconds(runs, rounds=3).items()}
        found = np.asarray(solve(puts))
        figures = f"{error(found):.1e}", f"{abs(found - exact).max():.1e}", f"{own_ms['solve']:.2f}"
        ratios = ms["differences"] / own_ms["solve"], own_ms["slopes"] / own_ms["solve"]
        rows.append(
            [f"`psd.term`, {nodes} nodes", *figures, f"{ratios[0]:.0f}", f"{ratios[1]:.1f}"]
        )
    header = ["", "error", "worst of all", "ms a put", "throughput", "gradient against solve"]
    table(f"{SIZE:,} American puts on a strike of 100", header, rows)
