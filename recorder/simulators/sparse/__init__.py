"""Simulators for large networks, which update only what a step changes."""
