"""Scans: the same model at several values of its parameters or initial counts."""
