"""Interest as filings write it: SF+600, 9.75% (3.00% PIK), 3 Mo. LIBOR + 2.50%, 0.50% Floor."""

import math
import re
from typing import NamedTuple

from psdjax.book.tables.numbers import tidy

_LONGEST = 400
_FIGURE = r"(?<![\d.])(?:\d+(?:\.\d+|,\d+(?= ?%))?|\.\d+)"
_RATE = rf"({_FIGURE}) ?(%|bps?\b)?(?![\d/]|\.\d|(?!pik|cash|floor)[a-z])"
_INDICES = (
    "sofr|tsfr|libor|euribor|sonia|saron|estr|bbsy|bbsw|bkbm|cdor|corra|stibor|nibor|cibor|tibor|"
    "tona|bsby|prime|abr|base rate|fed funds"
)
_LETTERS = "s|sf|sr|so|l|e|eu|sa|sn|b|bb|c|ca|cd|p|n|st|t"
_TENOR = r"\d{1,2} ?-?(?:months?|mth|mos?|m|days?|d)"
_INDEX = rf"(?:\b|(?<=\dm))(?:{_INDICES}|{_LETTERS})(?: ?(?:{_TENOR}|rate|\([a-z]{{1,2}}\)))*"
_PLUS = rf" ?(\+|plus|-|minus) ?{_RATE}(?! ?floor)"
# Any other word that a percentage is added to, such as a ticker.
_ANY_INDEX = (
    rf"\b(?!cash|pik|fixed|floor)\w*[a-z]\w*(?= ?\+ ?{_FIGURE} ?(?:%|bps?\b)(?! ?(?:pik|floor)))"
)
_FILLER = (
    rf"{_TENOR}(?:\b|(?=[a-z]))|\([a-z]{{1,2}}\)|\(\d\d?\)|\b(?:{_INDICES}|{_LETTERS}|"
    "usd|us|gbp|eur|ice|cme|term|daily|adj|adjusted|rate|fixed|floating|float|variable|cash|pik|plus|and|with|of|"
    r"which|incl|including|includes|subject|to|a|total|coupon|per annum|interest|csa)\b"
)


class Quote(NamedTuple):
    """In basis points, and NaN where the text is silent."""

    margin: float = math.nan
    total: float = math.nan
    cash: float = math.nan
    pik: float = math.nan
    floor: float = math.nan
    pik_included: float = math.nan  # 1 if the PIK is part of the rate beside it, and 0 if on top
    floats: bool = False  # it names an index
    fixed: bool = False  # it says so
    prime: bool = False  # its index is the prime rate


def parse(text: str, *, in_prose: bool = False) -> Quote | None:
    """None for all that is not a rate, or not wholly understood. `in_prose`, other words pass."""
    rest, found = tidy(text[-_LONGEST:]), dict[str, float]()

    def take(name: str, *patterns: str) -> re.Match[str] | None:
        nonlocal rest
        match = next(filter(None, (re.search(x, rest) for x in patterns)), None)
        if match:
            found[name] = _basis_points(*match.groups()[-2:])
            rest = f"{rest[: match.start()]} ; {rest[match.end() :]}"
        return match

    take("most", rf"{_RATE} ?max(?:imum)?\.? pik", rf"max(?:imum)?\.? pik(?: of|:)? ?{_RATE}")
    take("most", rf"up to {_RATE} ?pik")
    take(
        "floor",
        rf"floor(?: of|:| rate)? ?{_RATE}(?! ?(?:pik|cash))",
        rf"{_RATE} ?(?:(?:{_INDICES}) )?floor",
    )
    margin, index, rest = _take_margin(rest, in_prose)
    found |= {} if margin is None else {"margin": margin}
    if pik := take("pik", rf"{_RATE} ?pik\b", rf"\bpik(?: of|:| rate)? ?{_RATE}"):
        within = r"(?:\(|\bincl(?:\.|udes|uding)?|\bof which) ?$"
        found["pik_included"] = float(bool(re.search(within, pik.string[: pik.start()])))
    elif "margin" in found and re.search(r"; \(?pik\b", rest):
        found |= {"pik": found["margin"], "pik_included": 1.0}
    take("cash", rf"{_RATE} ?cash\b", rf"\bcash(?: of|:| rate)? ?{_RATE}")
    take("total", rf"({_FIGURE}) ?(%)(?! of\b(?! which))")

    found.pop("most", None)
    floats = "margin" in found or bool(re.search(rf"\b(?:{_INDICES})\b|^{_INDEX}$", rest))
    prime = bool(re.match(r"p\b|prime|abr", index or rest))
    quote = Quote(**found, floats=floats, fixed=not floats and "fixed" in rest, prime=prime)
    if in_prose:
        return quote if found else None
    is_whole = not re.search(r"\w", re.sub(_FILLER, "", rest))
    return quote if is_whole and (found or quote.floats or quote.fixed) else None


def _take_margin(text: str, in_prose: bool) -> tuple[float | None, str, str]:
    """The margin over an index, the index, and the text that is left."""
    # In prose, "Term Loan B-2" is no rate.
    index = re.search(rf"{_INDEX}(?={_PLUS}){'(?! ?-)' * in_prose}", text)
    index = index or re.search(_ANY_INDEX, text)
    if index is None:
        return None, "", text
    margin, end = 0.0, index.end()
    while term := re.compile(_PLUS).match(text, end):
        # A second term is a spread adjustment, unless it is the part in kind.
        if end > index.end() and re.match(" ?pik", text[term.end() :]):
            break
        margin += _basis_points(term[2], term[3]) * (1 if term[1] in ("+", "plus") else -1)
        end = term.end()
    return margin, index[0], f"{text[: index.start()]} ; {text[end:]}"


def _basis_points(figure: str, unit: str | None) -> float:
    """With no unit, S+575 is in basis points and S+5.75 in percent."""
    value = float(figure.replace(",", "."))
    return round(100 * value, 9) if unit == "%" or (not unit and value < 25) else value
