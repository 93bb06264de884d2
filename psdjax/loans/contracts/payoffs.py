"""The claims that can be made on any loan, in words that fit both kinds of contract."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Array


class Party(enum.Enum):
    """The claims of the loan's two parties, on a balance of 100 and with accrued interest."""

    LENDER = enum.auto()
    """All that the lender receives. Its value is the loan's price."""
    BORROWER = enum.auto()
    """All that the borrower pays, which includes any cost of refinancing. It calls the loan so as
    to make the value of this claim least."""


class Payoff(NamedTuple):
    """A claim other than a party's: amounts paid while the loan runs, or when it ends in some way.

    A claim to 1 at default that is not discounted is worth the probability of default. A claim to 1
    a year while the money is lent is worth the expected life.

    Attributes:
        on_default: The amount that is paid at default, as a function of the recovery there.
        only_on_breach: Whether `on_default` is paid only where a breach is not waived, and not
            where the borrower fails. This needs a scheduled loan that has a `breach_recovery`.
        per_unit_owed: Whether `on_default` is for each 1 that the lender is owed at default.
        on_prepayment: The amount that is paid if the loan is repaid early, for any reason.
        while_lent: The amount a year on each 1 of today's balance, for as long as it stays lent.
        fees: The amount a year in each tier of the grid, on a commitment that does not amortise.
        horizon: The years after which a default no longer counts. With None every default does.
        is_discounted: Whether the amounts are discounted, as the loan's own payments are.
        yield_: A yield at which the amounts are discounted instead, if it is given.
    """

    on_default: Callable[[Array], Any] | None = None
    only_on_breach: bool = False
    per_unit_owed: bool = False
    on_prepayment: float = 0.0
    while_lent: float = 0.0
    fees: Array | None = None
    horizon: Array | None = None
    is_discounted: bool = False
    yield_: Array | None = None

    @property
    def follows_spread(self) -> bool:
        """Whether a move in the market's spread changes how the amounts are discounted."""
        return self.is_discounted and self.yield_ is None
