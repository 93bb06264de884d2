"""Cut the text of an interest rate into tokens. `rate_text` gives them their meaning.

Each token has a kind, which is one character, so that a grammar can be written as patterns over
the string of kinds. The text "S+575 (1% floor)" has the kinds "L+b(nF)".

    n  a figure with its unit       I  an index by its name      P  paid in kind
    b  a bare figure                L  an index by its letters   C  paid in cash
    d  a date                       A  a spread adjustment       F  a floor
    i  "including" or "of which"    X  "fixed"                   K  a cap
    t  "to"                         M  "at most"                 ?  any other word

The signs + - / ( and ) are their own kinds, and any other punctuation is a comma.
"""

import re
from typing import NamedTuple

from psdjax.book.schema.indices import INDICES
from psdjax.book.tables.dates import IN_TEXT
from psdjax.book.tables.numbers import tidy

_NAMES = "|".join([*" ".join(INDICES.values()).split(), "base rate", "fed funds"])
# These are the abbreviations that filings use for an index, as in S+575 or L+600.
_LETTERS = "sf|sr|so|sa|sn|st|eu|bb|ca|cd|s|l|e|b|c|p|n|t"
_ENDS = "(?![a-z])"
_TENOR = (
    rf"\d{{1,2}} ?-?(?:months?|mth|mos?|m|days?|d)(?:{_ENDS}|(?=(?:{_NAMES}|{_LETTERS}){_ENDS}))"
)
# These words change no rate, and are dropped.
_FILLERS = (
    "usd|us|gbp|eur|ice|cme|term|daily|simple|compounded|adjusted|adj|rate|floating|float|variable|"
    "all|and|with|of|subject to|a|total|coupon|per annum|interest|due|maturity|matures|"
    "maturing"
)
# This has the pattern of each kind of token, in order of precedence. Tokens of the kinds " " and
# "_" are dropped.
_KINDS = {
    "d": rf"(?:{IN_TEXT})(?![.,]\d| ?%)",
    # This skips tenors, footnotes, letters for how often the rate is paid, and spaces.
    " ": rf"\({_TENOR}\)|{_TENOR}|"
    r"\((?:[a-z]{1,2}|\d\d?)\)|/[qms]\b(?! ?\+)|[ :]|\.(?!\d)",
    "n": r"(?:\d+(?:\.\d+|,\d+(?= ?%))?|\.\d+) ?(?:%|bps?\b)",
    "b": r"(?:\d+(?:\.\d+)?|\.\d+)",
    "I": rf"(?:{_NAMES}){_ENDS}",
    "P": rf"(?:pik|deferred|paid[ -]in[ -]kind|in[ -]kind){_ENDS}",
    "C": rf"cash(?: pay)?{_ENDS}",
    "F": rf"floor{_ENDS}",
    "K": rf"(?:ceiling|capped at|cap){_ENDS}",
    "A": rf"(?:csa|cas|(?:credit )?spread adj(?:ustment)?){_ENDS}",
    "X": rf"fixed{_ENDS}",
    "M": rf"(?:maximum|max|up to){_ENDS}",
    "i": rf"(?:including|includes|incl|of which){_ENDS}",
    "t": rf"to{_ENDS}",
    "+": rf"\+|plus{_ENDS}",
    "-": rf"[-—]|minus{_ENDS}",
    "_": rf"(?:{_FILLERS})\b",
    "L": rf"(?:{_LETTERS})\b",
    "?": r"\w+",
    ",": r".",
}
_TOKEN = re.compile("|".join(f"({x})" for x in _KINDS.values()))


class Token(NamedTuple):
    """One piece of a rate's text, with the character that stands for its kind."""

    kind: str
    text: str

    @property
    def figure(self) -> float:
        """The number in the token as it is written, without regard to its unit."""
        return float(re.sub("[^0-9.]", "", self.text.replace(",", ".")))


def tokens_of(text: str) -> list[Token]:
    """Return every token but the words that change no rate, such as "term" or "3 month"."""
    tokens, kinds = [], [*_KINDS]
    for match in _TOKEN.finditer(tidy(text)):
        kind = kinds[(match.lastindex or 1) - 1]
        if kind == "n" and re.match(
            r" of\b(?! which)|(?: \w+)? fee\b", match.string[match.end() :]
        ):
            kind = "?"  # as in "5% of net assets" and "0.50% unused fee"
        if kind not in " _":
            tokens.append(Token(match[0] if match[0] in "/()" else kind, match[0]))
    return tokens
