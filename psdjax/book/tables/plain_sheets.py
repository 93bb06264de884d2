"""Read a sheet's cells quickly, if its XML has the plain form that spreadsheets write.

openpyxl is slow, since it makes several Python objects for each cell. The quick readers, which are
built on calamine, give no cell's format and read an error as empty. But programs write nearly every
sheet in one narrow form of XML, which a regular expression can take apart in polars. Every
character must fit that form. For anything else, such as a formula with no saved value, the
functions here return None and openpyxl takes over.
"""

import re

import polars as pl
from defusedxml import ElementTree

_MAIN = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
# A document must begin with an element, after at most a declaration of XML 1.0 in UTF-8.
_DECLARED = (
    r"""(?i)\ufeff?(?:<\?xml version=["']1\.0["'](?: encoding=["']utf-8["'])?"""
    r"""(?: standalone=["']\w+["'])? ?\?>)?\s*<\w"""
)
_TEXT = r"[^<>\x00-\x08\x0b\x0c\x0e-\x1f]*"
_T = r'<t(?: xml:space="preserve")?>'
_ATTRIBUTES = r'(?: [A-Za-z0-9:]+="[^"<>]*")*'
# This matches the opening tags of rows, empty rows included, and captures the last one's number.
_NEXT_ROW = rf'(?:<row r="(?P<next>[0-9]{{1,7}})"{_ATTRIBUTES} ?(?:/>|></row>|>))*'
# This matches all that lies between one "<c " and the next: the cell's address, style, type,
# formula and value, and then perhaps the end of its row and the start of another.
_CELL = (
    r'^r="(?P<letters>[A-Z]{1,3})(?P<row>[0-9]{1,7})"(?: s="(?P<style>[0-9]{1,9})")?'
    r'(?: t="(?P<kind>n|s|b|e|str|inlineStr)")?'
    rf"(?: ?/>|>(?P<formula><f{_ATTRIBUTES} ?(?:/>|>{_TEXT}</f>))?"
    rf"(?:<v>(?P<value>{_TEXT})</v>|<is>{_T}(?P<inline>{_TEXT})</t></is>)?</c>)"
    rf"(?:</row>{_NEXT_ROW})?$"
)


def _inside(xml: bytes, root: str, start: str, end: str) -> str | None:
    """Return the text of an XML document from the first `start` up to the last `end`.

    The result is None unless what surrounds that text is well-formed XML with the element `root`.
    """
    try:
        text = xml.decode()
        first, last = text.index(start), text.rindex(end)
        around = text[:first] + text[last:]
        is_plain = re.match(_DECLARED, text) and "<!" not in around
        is_main = is_plain and ElementTree.fromstring(around.lstrip("\ufeff")).tag == _MAIN + root
    except (ValueError, ElementTree.ParseError):
        return None
    return text[first:last] if is_main else None


def _decoded(texts: pl.Series) -> pl.Series:
    """Return the texts with their entities and line endings decoded as an XML parser does it."""
    coded = texts.filter(texts.str.contains_any(["&", "\r"])).unique()
    parsed = ElementTree.fromstring(f"<all>{''.join(f'<t>{x}</t>' for x in coded)}</all>")
    return texts.replace(coded, [x.text or "" for x in parsed]) if len(coded) else texts


def plain_strings(xml: bytes) -> list[str] | None:
    """Return a workbook's table of shared strings, or None if its XML is not in the plain form."""
    if (text := _inside(xml, "sst", "<si>", "</sst>")) is None:
        return None
    items = pl.Series([text]).str.split("<si>").explode()[1:]
    strings = items.str.extract(rf"^{_T}({_TEXT})</t></si>$")
    if strings.has_nulls():
        return None
    # openpyxl removes this escape of an underscore too, and the two readers must agree.
    return _decoded(strings).str.replace_all("x005F_", "", literal=True).to_list()


def plain_cells(xml: bytes, is_stale: bool) -> pl.DataFrame | None:
    """Return a table of the sheet's cells that have a value, or None if its XML is not plain.

    The table has each cell's `row` and `column`, both counted from 1, and its `kind`, `style` and
    `value` as the XML gives them. `is_stale` says that the workbook asks to be recalculated, so
    that a formula's saved 0 may be a placeholder.
    """
    if (text := _inside(xml, "worksheet", "<row ", "</sheetData>")) is None:
        return None
    pieces = pl.Series([text]).str.split("<c ").explode()
    if not (opening := re.fullmatch(_NEXT_ROW, pieces[0])) or not text.endswith(("</row>", "/>")):
        return None
    groups = pieces[1:].to_frame("cell").lazy().select(pl.first().str.extract_groups(_CELL))
    cells = groups.unnest("cell").collect(engine="streaming")
    if not cells.height or cells["row"].has_nulls():
        return None

    letters = cells["letters"].unique()
    column_numbers = [
        sum((ord(x) - 64) * 26**k for k, x in enumerate(name[::-1])) for name in letters
    ]
    value, kind = pl.col("value"), pl.col("kind")
    cells = cells.with_columns(
        pl.col("row", "next", "style").cast(pl.Int64),
        kind.fill_null("n"),
        column=pl.col("letters").replace_strict(letters, column_numbers, return_dtype=pl.Int64),
    )
    # Each cell must lie in the row that its address names, come after the cell before it, and have
    # a saved value if it is a formula.
    in_its_row = pl.col("next").shift(fill_value=int(opening["next"])).forward_fill() == pl.col(
        "row"
    )
    in_order = (pl.col("row") * 2**15 + pl.col("column")).diff().fill_null(1) > 0
    is_saved = value.str.contains(r"[^0.\s]" if is_stale else r"\S") | (
        (kind == "str") & (value == "")
    )
    is_calculated = pl.col("formula").is_null() | is_saved.fill_null(False)
    if not cells.select((in_its_row & in_order & is_calculated).all()).item():
        return None
    cell_value = pl.when(kind == "inlineStr").then("inline").otherwise(value).alias("value")
    cells = cells.select("row", "column", "kind", pl.col("style").fill_null(0), cell_value)
    cells = cells.filter(value != "")
    return cells.with_columns(_decoded(cells["value"]))
