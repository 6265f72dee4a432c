"""The direct method: every propensity at every step."""
