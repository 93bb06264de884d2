"""List the indices that floating loans pay, and the currency of each."""

# LIBOR and the prime rate are quoted in several currencies, so they are listed under none.
INDICES = {
    "USD": "sofr tsfr bsby",
    "EUR": "euribor estr ester",
    "GBP": "sonia",
    "CHF": "saron",
    "AUD": "bbsy bbsw",
    "NZD": "bkbm",
    "CAD": "cdor corra",
    "SEK": "stibor",
    "NOK": "nibor nowa",
    "DKK": "cibor",
    "JPY": "tibor tonar tona",
    "": "libor prime abr arr",
}
CURRENCY_OF_INDEX = {
    name: code for code, names in INDICES.items() for name in names.split() if code
}
