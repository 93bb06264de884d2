"""Choose the number format with which a spreadsheet shows each column of results.

A format changes only what is shown, and the cells keep every digit.
"""

from psdjax.book.schema import outputs

# These columns hold amounts of money, which are shown to the cent.
_MONEY = {"face", "market_value", "revolver_value", "default_cost", "d_cash_flow", "pnl", "change"}
_MONEY |= {"value_before", "value_after", "face_before", "face_after", "interest_received"}
_MONEY |= {"clean_value", "clean_value_before", "clean_value_after", "to_clean_value", "undrawn"}
_MONEY |= {"left_out_before", "left_out_after", *outputs.LOSS_COLUMNS[2:]}
_MONEY |= {"cost", "cost_before", "cost_after", "yield_method_value", *outputs.RANGE_COLUMNS}
_MONEY |= {*outputs.REPORTING_COLUMNS[1:], outputs.GAIN, "accrued_value"}
_MONEY |= {f"{outputs.GAIN}_{x}" for x in ("before", "after", "change", "change_held")}
# These columns hold decimals that are shown as percentages.
_SHARES = {"yield", "yield_to_worst", "fair_fixed_rate", "implied_volatility", "matched_volatility"}
_SHARES |= {"matched_recovery"}
# These columns each have a format of their own.
_OTHERS = {"time": "0.0000", "discount_factor": "0.000000", "price_error": "0.0E+00"}
_OTHERS |= dict.fromkeys(("fx_rate", "fx_rate_before", "fx_rate_after"), "0.000000")
_OTHERS |= {
    "expected_return": "0.000%",
    "promised_return": "0.000%",
    "expected_multiple": '0.000"x"',
}
_OTHERS |= dict.fromkeys(outputs.REQUIRED_TERMS[:2], "#,##0.0")
_OTHERS |= dict.fromkeys(("deal_price", "average_life", *outputs.REQUIRED_TERMS[2:]), "0.00")
_OTHERS |= dict.fromkeys(("price_before", "price_after"), "0.0000")
_IN_CENTS = "#,##0.00"


def number_formats(names: list[str]) -> dict[str, str]:
    """Return the number formats for a table with these columns. The user's own columns get none."""
    money, results = _MONEY, outputs.earlier_results(names)
    # Names such as "time" and "balance" mean money only in a table that has their whole group.
    for group in (outputs.CHANGES, outputs.CASH_FLOW_MONEY):
        money = money | {*group} if {*group} <= {*names} else money
    money = money | {outputs.FX_CHANGE} if {*outputs.CHANGES} <= {*names} else money

    money = money | {"amount"} if names == ["currency", "line", "rows", "amount"] else money

    def format_of(name: str) -> str | None:
        if name in money or name.startswith(outputs.PNL_PREFIX):
            return _IN_CENTS
        if name in results and (name in _SHARES or "probability" in name):
            return "0.000%"
        if name in _OTHERS or not outputs.is_result(name):
            return _OTHERS.get(name)
        return "#,##0.0" if name.endswith("_bp") and name[:2] != "d_" else "#,##0.0000"

    return {name: number_format for name in names if (number_format := format_of(name))}
