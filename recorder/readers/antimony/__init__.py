"""Antimony, read by way of SBML."""
