"""The pilot that finds how to tilt the rates towards a rare event."""
