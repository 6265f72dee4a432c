"""A quick look at the first runs, for choices that must be made before the one full pass."""
