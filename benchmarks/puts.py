"""American puts, on the engine and in QuantLib. The tests use these too."""

import jax
import jax.numpy as jnp
import numpy as np
import QuantLib as ql

from psdjax import perpetual, term
from psdjax.numerics import fd


def random_puts(size, seed=0):
    """A row for each: spot, strike, rate, dividend yield, volatility and years."""
    draw = np.random.default_rng(seed).uniform
    low, high = [80, 100, 0.01, 0, 0.15, 3], [120, 100, 0.08, 0.04, 0.45, 25]
    puts = draw(low, high, (size, 6))
    puts[:, 5] = np.floor(puts[:, 5]) / 12
    return puts


def on_the_engine(put, nodes, steps, **options):
    """In the logarithm of the spot, with nodes that are closest around it."""
    spot, strike, rate, dividends, volatility, years = put
    equation = fd.Equation(
        drift=rate - dividends - volatility**2 / 2,
        volatility=volatility,
        discount=rate,
        jumps=[jnp.log(strike)],
    )
    shape = np.sinh(2 * np.linspace(-1, 1, nodes)) / np.sinh(2)
    states = jax.lax.stop_gradient(jnp.log(spot) + 4.5 * volatility * years**0.5 * shape)

    def payoff(x):
        return jnp.maximum(strike - jnp.exp(x), 0)

    own = {"terminal": payoff, "stop": payoff, "horizon": years, "steps": steps}
    return fd.step_back(equation, states, **own | options)


def by_integral_equation(put, nodes=16):
    """A put is the equity of an untaxed firm that owes the strike and interest on it, hedged."""
    spot, strike, rate, dividends, volatility, years = put
    firm = perpetual.Firm(spot, rate - dividends, volatility, tax=0.0, bankruptcy_loss=0.0)
    debt, method = perpetual.FixedCoupon(rate * strike), term.IntegralEquation(nodes)
    return term.value(debt, firm, rate, years, strike, method=method).equity - spot + strike


def in_quantlib(put, engine, months=None):
    """With `months`, it may be exercised only after so many."""
    spot, strike, rate, dividends, volatility, years = map(float, put)
    today, basis = ql.Date(1, 1, 2026), ql.Actual360()
    ql.Settings.instance().evaluationDate = today
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, x, basis)) for x in (dividends, rate)
    )
    surface = ql.BlackConstantVol(today, ql.NullCalendar(), volatility, basis)
    process = ql.BlackScholesMertonProcess(
        ql.makeQuoteHandle(spot), *curves, ql.BlackVolTermStructureHandle(surface)
    )
    exercise = ql.AmericanExercise(today, today + round(360 * years))
    if months is not None:
        exercise = ql.BermudanExercise([today + 30 * x for x in months])
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), exercise)
    option.setPricingEngine(engine(process))
    return option.NPV()


def exactly(process):
    return ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
