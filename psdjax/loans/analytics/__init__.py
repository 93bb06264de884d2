"""What a desk asks of a priced loan: its risk to rates, and the inputs that match a mark."""
