"""Read the bounds of a pricing grid's tier, as credit agreements spell them.

An example is "greater than or equal to 2.50:1.00 but less than 3.00:1.00". The text is cut into
tokens, each of which becomes one character, so that this example becomes "≥N<N". That string is
then matched clause by clause, and each clause gives one end of the range, or both.
"""

import math
import re
from typing import NamedTuple

from psdjax.book.inputs.side_tables import ratings
from psdjax.book.tables import numbers


class TierRange(NamedTuple):
    """The range of a ratio, or of ratings' scores, that one tier of a grid covers."""

    low: float = -math.inf
    high: float = math.inf
    owns_low: bool = False  # whether the range includes `low` itself
    owns_high: bool = False  # whether the range includes `high` itself
    of_ratings: bool = False  # whether the ends are scores of ratings, and not ratios


_MORE, _LESS = "(?:greater|more|higher|better)", "(?:less|lower|worse)"
_OVER, _UNDER = "(?:above|over|exceed(?:s|ing)?|in excess of)", "(?:below|under)"
_EQUAL = "equal(?:s| to)?"
# "and under 3" starts a clause, unless that 3 has words of its own, as in "2 and over 3 and under".
_ENDS_CLAUSE = rf"(?! (?:than|or )| ?\d(?!.* (?:or|and) (?:{_LESS}|{_UNDER}|{_MORE}|{_OVER})$))"


def _or_equal(sign: str, comparative: str, preposition: str) -> str:
    """Return a pattern for the spellings of "less than or equal to", or of its opposite."""
    return (
        f"{sign} ?(?:/|or)? ?=|= ?(?:/|or)? ?{sign}|at or {preposition}"
        f"|(?:{comparative}(?: than)?|{preposition}) or {_EQUAL}"
        f"|{_EQUAL} or (?:{comparative} than|{preposition})"
    )


# This has the pattern of each kind of token, in order of precedence. Besides the comparisons, ↓ and
# ↑ are "or less" and "or more" after a figure, R is a rating, N a number, ~ the "to" of a range, B
# "between", and V a word of the variable's name. The tokens under "" are dropped. £ and ³ are what
# the Symbol font's ≤ and ≥ become when they are pasted.
_TOKENS = {
    "≤": "[≤⩽≦£]|at most|up to(?: and including)?|not to exceed|"
    + _or_equal("<", _LESS, _UNDER)
    + f"|not? (?:{_MORE} than|{_OVER})",
    "≥": "[≥⩾≧³]|at least|" + _or_equal(">", _MORE, _OVER) + f"|not? (?:{_LESS} than|{_UNDER})",
    "↓": rf"(?:or|and) (?:{_LESS}|{_UNDER})\b{_ENDS_CLAUSE}",
    "↑": rf"(?:or|and) (?:{_MORE}|{_OVER})\b{_ENDS_CLAUSE}|\+",
    "<": rf"[<˂＜‹]|{_LESS} than|{_UNDER}",
    ">": rf"[>˃＞›]|{_MORE} than|{_OVER}",
    "R": r"(?:(?:aaa|baa|ba|caa|aa|a|b)[123]|(?:a{1,3}|b{1,3}|c{1,3}|ca|d)[-+]?)(?![a-z\d])",
    "N": r"(?:\d+(?:[.,]\d+)?|\.\d+)(?: ?(?:%|[x×](?![a-z])|times))?(?:{ratio})?",
    "~": r"[-—]|to\b|through\b",
    "B": r"between\b",
    "V": r"(?:x|r|ratio|leverage|coverage|rating|total|net|senior|consolidated|funded|debt|ebitda"
    r"|interest|the|is)\b(?: ?(?:/|to\b)(?= ?[a-z]))?",
    "": r"(?:but|and|if|from)\b|[ ,;&]|\.$",
    "/": r"/",
}
_TO_ONE = r" ?(?::|to) ?1(?:[.,]0+)?(?![\d.,]*\d)x?"
_LABEL = r"^(?:pricing )?(?:level|tier|category) (?:[ivx]+|\d+) ?[:.)] +"
# The first lexer takes "to 1.00" as the end of a ratio. The second leaves it to be the end of a
# range.
_LEXERS = [
    re.compile("|".join(f"({x.replace('{ratio}', ratio)})" for x in _TOKENS.values()), re.ASCII)
    for ratio in (_TO_ONE, _TO_ONE.replace("(?::|to)", ":"))
]
# A clause is one of "2 < ratio", "ratio < 3", "3 or less", and "2 to 3" or "between 2 and 3".
_CLAUSE = re.compile(
    r"(?P<left>N[≤≥<>](?=V))|V*(?P<right>[≤≥<>]N)|V*(?P<after>N[↓↑])|V*(?P<range>N~N|BN~?N)"
)
# If a clause's figure comes before its sign, this gives the sign as it is read from the variable.
_MIRRORED = dict(zip("≤≥<>↓↑", "≥≤><≤≥", strict=True))
_LONGEST = 300

OTHERWISE, UNRATED = "otherwise", "unrated"
_NO_RATING = rf"(?:if )?(?:(?:the )?borrower (?:is |has ))?(?:{ratings.UNRATED})"
_OR_UNRATED = re.compile(rf"(?:,? (?:or|and) | ?[/,] ?| ?\(or )(?:{_NO_RATING})\)?\.?$")
_THE_REST = re.compile(
    r"(?:otherwise|else|(?:in )?(?:all|any|every(?:thing)?|anything) ?(?:else|others?|lower)"
    r"(?: (?:cases?|times?|levels?|ratings?|ratios?))?|others?|lower(?: ratings?)?|worse|"
    r"(?:if )?no other (?:pricing )?level applies|none of the above)\.?"
)


def catch_all(text: str) -> str | None:
    """Return `OTHERWISE` or `UNRATED` for a tier that has no bound of its own, or else None."""
    text = re.sub(_LABEL, "", numbers.tidy(text[: _LONGEST + 1]))
    if _THE_REST.fullmatch(_OR_UNRATED.sub("", text)):
        return OTHERWISE
    return UNRATED if re.fullmatch(rf"(?:{_NO_RATING})\.?", _OR_UNRATED.sub("", text)) else None


def parse(text: str, decimal: numbers.Mark | None = "point") -> TierRange | None:
    """Return the range that a tier's text gives, or None if it is not plainly one interval.

    No word is ever skipped unread, since it might change the meaning. `decimal` is the table's
    decimal mark, if that is known.
    """
    text = re.sub(_LABEL, "", numbers.tidy(text[: _LONGEST + 1]))
    # No loan that is priced can be unrated, so the words "or unrated" add nothing to a tier.
    if (rated_part := _OR_UNRATED.sub("", text)) != text:
        reading = parse(rated_part, decimal)
        return reading if reading and reading.of_ratings else None
    if (unrated_first := re.sub(rf"^(?:{_NO_RATING})(?: or |, ?| ?/ ?)", "", text)) != text:
        return parse(f"{unrated_first} or unrated", decimal)
    # "0.5 to 1.00" is a ratio after a comparison, and a range where it stands alone.
    attempts = (_tokens(lexer, text, decimal) for lexer in _LEXERS if len(text) <= _LONGEST)
    return next(filter(None, (_interval(*reading) for reading in attempts if reading)), None)


def _tokens(
    lexer: re.Pattern[str], text: str, decimal: numbers.Mark | None
) -> tuple[str, list[float], bool] | None:
    """Return a letter for each token, the values of its numbers, and whether those are ratings.

    The result is None if some text is no token, or unless there is just one of numbers and ratings.
    """
    values: list[float] = []
    letters, kinds, place = "", set(), 0
    while place < len(text):
        if (match := lexer.match(text, place)) is None:
            return None
        letter, place = [*_TOKENS][(match.lastindex or 0) - 1], match.end()
        if letter in ("N", "R"):
            value = _value(match[0], decimal) if letter == "N" else ratings.score(match[0])
            if value is None:
                return None
            kinds.add(letter)
            # One rating on both agencies' scales, as in BBB-/Baa3, counts once.
            if letter == "R" and letters.endswith("N/") and values[-1] == value:
                letters = letters[:-1]
                continue
            values.append(value)
        letters += letter.replace("R", "N")
    return (letters, values, kinds == {"R"}) if len(kinds) == 1 else None


def _value(text: str, decimal: numbers.Mark | None) -> float | None:
    """Return a bound's number, or None if it is unreadable or ambiguous, as 1,500 may be."""
    number = numbers.parse(text.removesuffix("×"))
    if number is None or (decimal == "point" and re.match(r"[1-9]\d{0,2},\d{3}\b", text)):
        return None
    digits = number.comma if re.match(r"\d+,", text) else number.point
    return float(f"{digits}e{-2 if number.unit == '%' else 0}")


def _interval(letters: str, values: list[float], of_ratings: bool) -> TierRange | None:
    """Return the range that the result of `_tokens` describes, or None if it is not one range."""
    # A rating by itself is the range from that rating to itself.
    if of_ratings and letters == "N":
        letters, values = "N~N", values * 2
    limits: list[tuple[str, float]] = []
    place = 0
    while place < len(letters.rstrip("V")):
        if (clause := _CLAUSE.match(letters, place)) is None:
            return None
        first = letters[:place].count("N")
        figures, place, sign = (
            values[first : first + clause[0].count("N")],
            clause.end(),
            clause[0].strip("VN"),
        )
        if clause["range"]:
            # "3.5 to 1" by itself is a lone ratio, and not a range.
            if figures[0] > figures[1] == 1 and not of_ratings:
                return None
            limits += zip("≥≤", sorted(figures), strict=True)
        else:
            limits.append((sign if clause["right"] else _MIRRORED[sign], figures[0]))

    tier = TierRange(of_ratings=of_ratings)
    for sign, value in limits:
        is_inclusive = sign in "≤≥"
        if of_ratings:  # a rating takes up the half notch on each side of its score
            value, is_inclusive = value + (0.5 if sign in "≤>" else -0.5), False
        # Two clauses must not both set the same end.
        if math.isfinite(tier.low if sign in "≥>" else tier.high):
            return None
        tier = (
            tier._replace(low=value, owns_low=is_inclusive)
            if sign in "≥>"
            else tier._replace(high=value, owns_high=is_inclusive)
        )
    return tier if limits and tier.low < tier.high else None
