"""A book's loss at a horizon, by a one-factor simulation that reprices every loan on every path."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from psdjax._display import Legible
from psdjax.book.execution.cluster import Cluster, connected, each_part, leaves_gpus_to_workers
from psdjax.book.execution.streaming import Book, Unchecked
from psdjax.book.inputs.loans import Loans
from psdjax.book.inputs.own_law import refuse_own_law
from psdjax.book.inputs.part import Part
from psdjax.book.portfolio.run import Progress
from psdjax.book.portfolio.summary import nothing_to_price
from psdjax.book.tables.problems import TapeError, held_warnings, warn
from psdjax.book.tables.sources import Source
from psdjax.book.valuation.closing_spreads import calibrated_at_closing
from psdjax.book.valuation.contracts import Group, groups_of, revolvers, rows_at_a_time
from psdjax.book.valuation.request import Precision, Request, check_precision
from psdjax.loans import Loan
from psdjax.loans.analytics.horizon import FactorPaths, Future, at_horizon
from psdjax.loans.market.units import PAR
from psdjax.numerics import blockwise
from psdjax.numerics.arrays.conversion import in_precision
from psdjax.numerics.runtime.devices import widened
from psdjax.numerics.tails import tail_of

MEASURES = ("expected_loss", "value_at_risk", "expected_shortfall")
DEFAULT_LOSS = "expected_default_loss"

_CHUNK, _BLOCK = 280, 8  # paths and continuous loans that are priced together
_PARTS = 32  # whatever the cluster, so that sums are always taken in one order
_AT_A_TIME = 2**23  # steps of one loan on one path
_MOST_STEPS = 50_000_000  # over all paths


@dataclasses.dataclass(frozen=True, repr=False)
class Losses(Legible):
    """The result of `losses`, in money. A gain is a negative loss.

    Attributes:
        measures: The `value` and the `standard_error` of each `measure`: `expected_loss`,
            `value_at_risk` and `expected_shortfall`. They are of the change in value, before
            interest. A loan that survives earns a spread to make up for its mean loss of value, so
            `expected_loss` can be several times the loss from defaults.
        contributions: For each `row` and `loan_id`, its part of each measure; the parts add up to
            the whole. `shortfall_error` is the standard error of the last. An invalid row has a
            `message` instead.
        sample: The book's loss on each path.
        defaults: As `measures`, for `expected_default_loss`: the mean of the claims that default
            by the horizon, less their recoveries. It is PD × LGD × exposure, and each loan's part
            is in `contributions` too.
    """

    measures: pl.DataFrame
    contributions: pl.DataFrame
    sample: np.ndarray
    defaults: pl.DataFrame = dataclasses.field(default_factory=pl.DataFrame)


class _Simulation(NamedTuple):
    horizon: float
    correlation: float
    risk_premium: float
    paths: int
    steps: int
    seed: int
    precision: Precision
    block_size: int | None
    spread_correlation: float | None


@leaves_gpus_to_workers
def losses(
    tape: Source,
    *,
    correlation: float,
    horizon: float = 1.0,
    confidence: float = 0.99,
    paths: int = 10_000,
    seed: int = 0,
    risk_premium: float = 0.0,
    steps: int = 12,
    spread_correlation: float | None = None,
    precision: Precision = "float64",
    block_size: int | None = None,
    client: Cluster = None,
    progress: Progress = None,
    **options: Any,
) -> Losses:
    """The distribution of a book's loss of value, before interest.

    docs/how-to/books.md has the model.

    Args:
        tape: As for `price`, and so are `precision`, `client` and `progress`.
        correlation: Between any two borrowers' changes in log cash flow, from 0 to 1.
        horizon: In years, up to 30.
        confidence: Of value at risk and expected shortfall. At least 20 paths must lie beyond it.
        paths: Errors fall as the square root of their number.
        seed: With a borrower's first row and a path's number, it fixes every draw.
        risk_premium: Added to every drift until the horizon, but not in the prices there. With a
            reporting lag it runs from the certificate's date to the horizon less the lag.
        steps: In which the factor moves. Within a step, borrowers' paths are independent.
        spread_correlation: Between the factor and the market's spread, from −1 to 1, for loans that
            have a `spread_volatility_bp`. It is negative if spreads widen as cash flows fall. With
            None the spread moves on its own, and a warning says so.
        block_size: The number of loans that a core takes together. It changes speed alone.
        options: Those of `price` for reading.

    Returns:
        `Losses`, in money. With a `currency`, they are in that, at today's exchange rates.

    Raises:
        TapeError: An argument is out of range, the tape cannot be read, or no row is valid.

    Example:
        >>> found = psd.book.losses(tape, correlation=0.2, paths=2000)
        >>> found.measures["measure"].to_list()
        ['expected_loss', 'value_at_risk', 'expected_shortfall']
    """
    simulation = _Simulation(
        horizon,
        correlation,
        risk_premium,
        paths,
        steps,
        seed,
        precision,
        block_size,
        spread_correlation,
    )
    refuse_own_law(options, "losses")
    _check(simulation, confidence)
    book = Book(tape, stream=True, **options)
    if not book.is_streamed:  # so that it is done once, and not for each part on each pass
        book.head = calibrated_at_closing(book.head, Request(precision=precision))
    borrowers = _first_rows(book)

    def each(numbers: np.ndarray, weights: np.ndarray, client: Any) -> Iterator[_PartLosses]:
        fn = functools.partial(_of_part, simulation, numbers, weights)
        parts = book.parts(rows_at_a_time(), _PARTS)
        jobs = ((x, borrowers[x.first_row - 1 :][: x.table.height]) for x in parts)
        return each_part(fn, jobs, client)

    with connected(client) as client:
        (sample, in_defaults), tables, currencies = np.zeros((2, paths)), [], set[str]()
        for found in each(np.arange(paths), np.full((1, paths), 1 / paths), client):
            sample += found.by_path
            in_defaults += found.defaults_by_path
            currencies |= found.currencies
            means = {"expected_loss": found.sums[0], DEFAULT_LOSS: found.defaults[0]}
            tables.append(found.names.with_columns(**means))
            if progress is not None:
                progress(sum(map(len, tables)), book.rows)
        table = pl.concat(tables)
        if table["expected_loss"].is_nan().all():
            raise TapeError(nothing_to_price(book.name, table["message"].drop_nulls(), book.rows))
        if len(currencies) > 1 and book.setting.fx is None:
            warn(
                f"The loans are in {', '.join(sorted(currencies)):.60}, and their losses are added "
                "up with no conversion. To convert them, give --fx and --currency."
            )

        # Reverse mode with the paths run again in place of being stored. Few have any weight.
        tail = tail_of(sample, confidence)
        numbers = np.flatnonzero(tail.slopes[1:].any(0))
        with held_warnings():  # which the first pass gave
            second = [*each(numbers, tail.slopes[1:, numbers], client)]
    at_risk, shortfall = np.hstack([x.sums for x in second])
    spread = np.maximum(np.hstack([x.squares[1] for x in second]) - shortfall**2, 0)
    variance = (spread + confidence * (shortfall - at_risk) ** 2) / (paths * (1 - confidence))
    table = table.with_columns(
        value_at_risk=at_risk, expected_shortfall=shortfall, shortfall_error=np.sqrt(variance)
    )
    error = in_defaults.std(ddof=1) / math.sqrt(paths)
    return Losses(
        pl.DataFrame({"measure": MEASURES, "value": tail.values, "standard_error": tail.errors}),
        table.select(pl.exclude("message", DEFAULT_LOSS), "message", DEFAULT_LOSS).fill_nan(None),
        sample,
        pl.DataFrame(
            {"measure": DEFAULT_LOSS, "value": in_defaults.mean(), "standard_error": error}
        ),
    )


def _first_rows(book: Book) -> np.ndarray:
    """For each row, the first that has its borrower. A row that names none is its own."""
    rows = np.arange(1, book.rows + 1, dtype=np.uint32)
    if "borrower" not in book.head.headers:
        return rows
    with held_warnings():  # which the simulation gives
        names = pl.concat(x.checked().borrower_keys() for x in book.parts(rows_at_a_time()))
    first = pl.when(pl.col("name").is_not_null()).then(pl.col("row").min().over("name"))
    found = pl.DataFrame({"name": names, "row": rows}).select(first.otherwise("row"))
    return found.to_series().to_numpy()


def _check(simulation: _Simulation, confidence: float) -> None:
    check_precision(simulation.precision)
    horizon, correlation, premium, paths, steps, seed, *_ = simulation

    of_spread = simulation.spread_correlation or 0

    def whole(x: object, low: int, high: int) -> bool:
        return isinstance(x, int | np.integer) and low <= int(x) <= high

    conditions = {
        f"horizon must be above 0 and up to 30 years, not {horizon}": 0 < horizon <= 30,
        f"correlation must be from 0 to 1, not {correlation}": 0 <= correlation <= 1,
        f"spread_correlation must be from -1 to 1, not {of_spread}": abs(of_spread) <= 1,
        f"confidence must be from 0.5 to below 1, not {confidence}": 0.5 <= confidence < 1,
        f"risk_premium must be from -0.5 to 0.5, not {premium}": abs(premium) <= 0.5,
        f"steps must be a whole number from 1 to 366, not {steps}": whole(steps, 1, 366),
        f"seed must be a whole number from 0 to 2**32 - 1, not {seed}": whole(seed, 0, 2**32 - 1),
        f"paths must be a whole number, and at most {_MOST_STEPS:,} over steps, not {paths}": (
            whole(paths, 1, _MOST_STEPS) and paths * steps <= _MOST_STEPS
        ),
        f"{paths:,} paths leave fewer than 20 beyond a confidence of {confidence}. Use more": (
            round(paths * (1 - confidence), 6) >= 20
        ),
    }
    for wording, holds in conditions.items():
        if not holds:
            raise TapeError(f"{wording}.")


class _PartLosses(NamedTuple):
    names: pl.DataFrame
    by_path: np.ndarray
    sums: np.ndarray  # of each loan's losses, under each row of weights
    squares: np.ndarray
    currencies: set[str]
    defaults_by_path: np.ndarray  # these two are of the loss from defaults alone
    defaults: np.ndarray


def _of_part(
    simulation: _Simulation,
    numbers: np.ndarray,
    weights: np.ndarray,
    job: tuple[Part | Unchecked, np.ndarray],
) -> _PartLosses:
    """On the paths that have these numbers. `job` has some rows, and their borrowers' numbers."""
    part = calibrated_at_closing(job[0].checked(), Request(precision=simulation.precision))
    part, borrowers = _in_reporting_currency(part), job[1]
    moves = part.loans.priced & part.loans.on_dates & (part.loans["spread_volatility_bp"] > 0)
    if simulation.spread_correlation is None and moves.any():
        warn(
            "The market's spread moves for {count} of the loans, and is taken to move on its own. "
            "If it widens as cash flows fall, the tail is worse: give --spread-correlation, such "
            "as -0.5.",
            moves.sum(),
        )
    by_path, defaults_by_path = np.zeros((2, len(numbers)))
    sums, squares, defaults = np.where(part.loans.priced, np.zeros((3, len(weights), 1)), np.nan)
    factor = np.random.default_rng(simulation.seed).standard_normal(
        (simulation.paths, simulation.steps)
    )
    with in_precision(simulation.precision):
        for group in groups_of(part.loans, max(1, _AT_A_TIME // _CHUNK // simulation.steps)):
            value = functools.partial(_values, simulation, part.loans, group, borrowers)
            today, _ = value(0.0, numbers[:1], factor)
            step = _CHUNK * max(1, _AT_A_TIME // (_CHUNK * simulation.steps * len(group.rows)))
            for start in range(0, len(numbers), step):
                some = slice(start, start + step)
                later, unrecovered = value(simulation.horizon, numbers[some], factor)
                defaults_by_path[some] += unrecovered.sum(1)
                defaults[:, group.rows] += weights[:, some] @ unrecovered
                lost = today - later
                by_path[some] += lost.sum(1)
                sums[:, group.rows] += weights[:, some] @ lost
                squares[:, group.rows] += weights[:, some] @ lost**2
    names = part.names().with_columns(message=part.messages)
    codes = {*part.currencies.filter(part.loans.priced).drop_nulls()}
    return _PartLosses(names, by_path, sums, squares, codes, defaults_by_path, defaults)


def _in_reporting_currency(part: Part) -> Part:
    """Return the part with its amounts at today's exchange rates, which no path moves."""
    loans = part.loans
    if loans.reporting_currency is None:
        return part
    if (lacks_rate := loans.priced & np.isnan(loans.fx_rate)).any():
        codes = (
            part.currencies.filter(lacks_rate).unique().sort().fill_null("loans with no currency")
        )
        raise TapeError(
            f"The losses cannot be added up in {loans.reporting_currency}, since there is no "
            f"exchange rate for {', '.join(codes):.100}. Give each with --fx."
        )
    amounts = {name: loans[name] * loans.fx_rate for name in ("face", "undrawn")}
    return dataclasses.replace(part, loans=loans.with_(**amounts))


def _values(
    simulation: _Simulation,
    loans: Loans,
    group: Group,
    borrowers: np.ndarray,
    horizon: float,
    numbers: np.ndarray,
    factor: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The values, and the losses on defaults: in money, with a row a path and a column a loan."""
    rows, count = group.rows, len(numbers)
    chunk, block = (
        (_CHUNK, _BLOCK) if isinstance(group.loan, Loan) else (group.loan.preferred_block, 1)
    )
    numbers = np.resize(numbers, (math.ceil(count / chunk), 1, chunk))
    paths = FactorPaths(numbers.astype(np.uint32), factor[numbers].swapaxes(-1, -2))
    future = Future(
        horizon=float(horizon),
        correlation=float(simulation.correlation),
        risk_premium=float(simulation.risk_premium),
        seed=np.uint32(simulation.seed),
        number=borrowers[rows],
        spread_correlation=float(simulation.spread_correlation or 0),
    )
    size = simulation.block_size or widened(block, len(numbers) * len(rows))
    run = blockwise(at_horizon, block_size=size)
    holding = run(*group[1:], revolvers(loans, group), future, paths)
    face, claim = loans.face[rows, None], np.asarray(holding.defaulted)
    money = np.asarray(holding.loan) * face
    unrecovered = np.asarray(holding.unrecovered) * face
    if holding.revolver is not None:  # which after a default is worth less the loss on what it drew
        undrawn = np.asarray(holding.revolver) * loans.undrawn[rows][:, None]
        money += undrawn
        unrecovered -= np.where(claim > 0, undrawn, 0)

    def by_path(amounts: np.ndarray) -> np.ndarray:
        return amounts.swapaxes(1, 2).reshape(-1, len(rows))[:count] / PAR

    return by_path(money), by_path(unrecovered)
