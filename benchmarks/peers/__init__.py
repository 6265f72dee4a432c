"""Other simulators, timed on our models. `comparison.compare` is the way in."""
