"""The contracts: what a loan agreement says, and so what is paid on each date in each state."""
