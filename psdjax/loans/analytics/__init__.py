"""The public functions of a loan. Each asks an engine, and never which engine it is."""
