"""Measurements of speed and efficiency. Run them from a checkout, with the `bench` extra."""
