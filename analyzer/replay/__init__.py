"""Read runs, cut them into time bins, evaluate expressions along them, and keep sums."""
