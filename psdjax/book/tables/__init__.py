"""Read and write tables as text, workbooks and Parquet. This package knows no finance.

Every table that psdjax takes goes through the one reader here. The caller describes the columns
that it wants in a `headers.Schema`. `sources.read_table` finds the table in a file, and
`columns.Columns` parses and checks its cells. `writing.appending` writes a result.

A *header* is the name that the user gave a column, and a *field* is psdjax's name for what the
column holds. A *bare* number is one whose unit is stated neither in its cell nor in its header.
"""
