"""Control variates: subtract what the propensities say should have averaged out."""

from analyzer.methods.cv.method import ControlVariates

__all__ = ["ControlVariates"]
