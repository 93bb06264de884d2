"""Read interest as filings write it: SF+600; 9.75% (3.00% PIK); 3 Mo. LIBOR + 2.50%, 0.50% Floor.

The text is a run of clauses, such as a spread over an index, a floor or a rate that is paid in
kind. `_GRAMMAR` has a pattern for each, over the kinds of token that `rate_tokens` lists. Every
token must belong to a clause, and no two clauses may disagree. Otherwise the text is refused, with
the cause.
"""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from psdjax.book.inputs.published.rate_tokens import Token, tokens_of

_LONGEST = 400  # characters, of which the last are read
_LEAST_IN_BASIS_POINTS = 25  # so S+575 is in basis points, and S+5.75 in percent
_LARGEST_ADJUSTMENT = 75  # basis points. The largest in common use is 42.826, for six months.
LEAST_SHARE = 2000  # basis points. A PIK "rate" from here up may be a share of the interest.
_WHOLE = 10_000


class NotARateError(ValueError):
    """A text is not a rate. The message completes a sentence that begins with that text."""


class Quote(NamedTuple):
    """What a text says of a rate, in basis points, with NaN where it is silent."""

    margin: float = math.nan  # the spread over the index, as it is stated
    csa: float = math.nan  # the credit spread adjustment
    total: float = math.nan
    cash: float = math.nan
    pik: float = math.nan
    floor: float = math.nan
    cap: float = math.nan
    pik_included: float = math.nan  # 1 if the PIK is part of the rate beside it, and 0 if on top
    all_in_kind: bool = False  # it says that all of the interest is
    names_csa: bool = False  # with or without its size
    names_pik: bool = False  # without a size beside the word
    floats: bool = False  # it names an index
    fixed: bool = False  # it says so
    index_name: str = ""


class _RateReader:
    """The clauses of one text, as they are found. Each public method takes a clause's tokens."""

    def __init__(self, in_prose: bool) -> None:
        self.in_prose, self.said = in_prose, dict[str, Any]()

    def _say(self, name: str, value: Any) -> None:
        # Prose may go on to speak of something else, so there the first figure counts.
        if self.said.setdefault(name, value) != value and not self.in_prose:
            raise NotARateError(f"has two different figures for its {_NOUNS[name]}")

    def spread(self, tokens: list[Token]) -> None:
        """Read an index and the terms that are added to it, as in SOFR + 0.10% CSA + 5.00%."""
        index, *rest = tokens
        self.said.setdefault("index_name", index.text)
        kinds = "".join(token.kind for token in rest)
        terms = [rest[x.start() : x.end()] for x in re.finditer("[-+][^-+]*", kinds)]
        figures = [x for term in terms for x in term if x.kind in "nb"]
        sizes = []
        for term in terms:
            figure = next((x for x in term if x.kind in "nb"), None)
            size = 0.0 if figure is None else _size_among(figure, figures)
            is_named = any(x.kind == "A" for x in term)
            self.said |= {"names_csa": True} if is_named else {}
            if figure is None:
                continue
            if is_named and size <= _LARGEST_ADJUSTMENT:  # "SOFR + CSA 5.50%" gives the margin
                self._say("csa", size)
            else:
                sizes.append(size if term[0].kind == "+" else -size)
        if len(sizes) == 2 and "csa" not in self.said and 0 < min(sizes) <= _LARGEST_ADJUSTMENT:
            self._say("csa", min(sizes))  # the loan market writes SOFR+10+250
            sizes = [max(sizes)]
        if sizes:
            self._say("margin", sum(sizes))
        if "P" in kinds:
            self.said |= {"pik": sum(sizes), "pik_included": 1.0}

    def spread_first(self, tokens: list[Token]) -> None:
        """Read a spread that stands before its index, as in 5.00% + SOFR."""
        self.spread(tokens[::-1])

    def index_and_fixing(self, tokens: list[Token]) -> None:
        """Read an index with its level, as in SOFR (4.30%) + 5.75%."""
        self.index(tokens)
        self.said["fixing"] = _only_size(tokens)

    def late_term(self, tokens: list[Token]) -> None:
        """Read a term that a bracket has parted from its index, as in SOFR (1% floor) + 5.75%."""
        if "index_name" in self.said and "margin" not in self.said:
            self.spread([Token("I", self.said["index_name"]), *tokens[1:]])
        elif tokens[2].kind == "n":
            self.total(tokens[2:3])
        elif not self.in_prose:
            raise NotARateError(NOT_A_RATE)

    def index(self, tokens: list[Token]) -> None:
        self.said.setdefault("index_name", tokens[0].text)

    def adjustment(self, tokens: list[Token]) -> None:
        self.said["names_csa"] = True
        if (figure := next((x for x in tokens if x.kind in "nb"), None)) is None:
            return
        size = figure.figure if figure.kind == "b" and figure.figure >= 1 else _size(figure)
        self._say("csa", size)
        if tokens[0].kind == "i" and "margin" in self.said:
            self.said["margin"] -= size

    def pik(self, tokens: list[Token]) -> None:
        self._say("pik", _only_size(tokens))
        self.said.setdefault("pik_included", float(tokens[0].kind in "(i"))

    def unsized_pik(self, _: list[Token]) -> None:
        self.said["names_pik"] = True

    def cash_and_pik(self, tokens: list[Token]) -> None:
        self._say("cash", _size(tokens[0]))
        self.pik(tokens[-1:])

    def cash(self, tokens: list[Token]) -> None:
        self._say("cash", _only_size(tokens))

    def floor(self, tokens: list[Token]) -> None:
        self._say("floor", _only_size(tokens))

    def cap(self, tokens: list[Token]) -> None:
        self._say("cap", _only_size(tokens))

    def total(self, tokens: list[Token]) -> None:
        self._say("total", _only_size(tokens))

    def fixed(self, _: list[Token]) -> None:
        self.said["fixed"] = True

    def range(self, _: list[Token]) -> None:
        raise NotARateError("is a range, and a loan has one rate. Give the one in force, or a grid")

    def nothing(self, _: list[Token]) -> None:
        """Pass over what changes no payment."""


_NOUNS = {"margin": "spread", "csa": "spread adjustment", "total": "rate", "cash": "cash rate"}
_NOUNS |= {"pik": "PIK rate", "floor": "floor", "cap": "cap"}

_FIGURE = "[nb]"
_LABEL = "[PCFKAM]"  # a word that says what the figure before it is
_ALONE = f"(?!I?{_LABEL}(?!{_FIGURE}))"  # the figure is not labelled by the word after it
_FIRST_TERM = rf"[-+](?:A\(?{_FIGURE}\)?|A|{_FIGURE}(?:A|\(A\))?(?!I?F(?!{_FIGURE})))"
_NEXT_TERM = rf"(?:\+(?:A\(?{_FIGURE}\)?|A|{_FIGURE}(?:A|\(A\)|{_ALONE})))"
_SPREAD = rf"(?:[IL]|\?(?=\+n)){_FIRST_TERM}{_NEXT_TERM}*"
# The first pattern that fits at a place is taken.
_GRAMMAR: list[tuple[str, Callable[[_RateReader, list[Token]], None]]] = [
    (rf"{_SPREAD}(?:[-t]{_FIGURE}|/b){_ALONE}|{_FIGURE}[-t]n{_ALONE}", _RateReader.range),
    (rf"{_SPREAD}(?:P(?!{_FIGURE})|\(P\))?", _RateReader.spread),
    (r"n\+I(?![-+])", _RateReader.spread_first),
    (r"I\(n(?=\)\+)", _RateReader.index_and_fixing),
    (rf"\)\+{_FIGURE}{_ALONE}{_NEXT_TERM}*", _RateReader.late_term),
    (
        rf"\(?(?:{_FIGURE}MP|MP{_FIGURE}|M{_FIGURE}P)",
        _RateReader.nothing,
    ),  # the most that may be PIK
    (rf"I?F{_FIGURE}(?![PC])|{_FIGURE}I?F(?!{_FIGURE}(?![PC]))", _RateReader.floor),
    (rf"I?K{_FIGURE}(?![PC])|{_FIGURE}I?K", _RateReader.cap),
    (rf"i?(?:{_FIGURE}A|A{_FIGURE}|A)", _RateReader.adjustment),
    (rf"n/n{_ALONE}", _RateReader.cash_and_pik),
    (rf"[(i]?(?:{_FIGURE}P|P{_FIGURE})|n\(P\)", _RateReader.pik),
    (rf"{_FIGURE}C|C{_FIGURE}|n\(C\)", _RateReader.cash),
    ("n", _RateReader.total),
    ("I|^L$", _RateReader.index),
    ("X", _RateReader.fixed),
    ("P", _RateReader.unsized_pik),
    (r"[-+/(),idCL](?!$)|[),dCL]", _RateReader.nothing),
]
_CLAUSES = [(re.compile(pattern), read) for pattern, read in _GRAMMAR]


def parse(text: str, *, in_prose: bool = False) -> Quote:
    """Return what a text says of a rate. With `in_prose`, words that are no part of it pass.

    Raises:
        NotARateError: It has no rate, or a token that no clause can place, or contradicts itself.
    """
    tokens = tokens_of(text[-_LONGEST:])
    kinds = "".join(token.kind for token in tokens)
    if in_prose:
        # "Term Loan B-2" has no spread, and "Series 2 PIK Notes" no PIK rate.
        kinds = re.sub(r"(?<=[IL])-|(?<![-+/t])b", "?", kinds)
    reading, place = _RateReader(in_prose), 0
    while place < len(kinds):
        for pattern, read in _CLAUSES:
            if clause := pattern.match(kinds, place):
                read(reading, tokens[place : clause.end()])
                place = clause.end()
                break
        else:
            if not in_prose:
                raise NotARateError(f"{NOT_A_RATE}: {tokens[place].text!r:.20} has no place in one")
            place += 1
    return _quote(reading.said, in_prose)


NOT_A_RATE = "is not a rate such as 9.75%, S+575 or 9.75% (3.00% PIK)"


def _quote(said: dict[str, Any], in_prose: bool) -> Quote:
    if not said.keys() & {*_NOUNS, *(() if in_prose else ("index_name", "fixed"))}:
        raise NotARateError(NOT_A_RATE)
    if (fixing := said.pop("fixing", None)) is not None and "margin" in said and "pik" not in said:
        said.setdefault("total", fixing + said.get("csa", 0) + said["margin"])
    whole, pik = said.get("margin", said.get("total", math.inf)), said.get("pik", 0)
    if pik == _WHOLE and "cash" not in said:
        said |= {"pik": 0.0, "all_in_kind": True}
    elif pik >= LEAST_SHARE and pik > whole:  # as in S+650 (50% PIK)
        said |= {"pik": whole * pik / _WHOLE, "pik_included": 1.0}
        if said.get("cash") == _WHOLE - pik:  # which is the other share
            del said["cash"]
    elif "margin" in said and math.isclose(said.get("cash", math.nan) + pik, whole) and pik:
        said["pik_included"] = 1.0  # as in S+650 (3.25% cash, 3.25% PIK), which splits the spread
        del said["cash"]
    said["floats"] = "index_name" in said
    said["fixed"] = "fixed" in said and not said["floats"]
    return Quote(**said)


def _size(figure: Token) -> float:
    """Return a figure in basis points."""
    is_percent = figure.text.endswith("%") or (
        figure.kind == "b" and figure.figure < _LEAST_IN_BASIS_POINTS
    )
    return round(100 * figure.figure, 9) if is_percent else figure.figure


def _only_size(tokens: list[Token]) -> float:
    return _size(next(token for token in tokens if token.kind in "nb"))


def _size_among(figure: Token, figures: list[Token]) -> float:
    """Return the size of one term of a spread. The 10 of S+550+10 is in basis points, as 550 is."""
    others = [x for x in figures if x is not figure and _size(x) > _LARGEST_ADJUSTMENT]
    is_like_others = any(_size(x) == x.figure for x in others) and figure.figure >= 1
    if figure.kind == "b" and others and (figure.figure >= 10 or is_like_others):
        return figure.figure
    return _size(figure)
