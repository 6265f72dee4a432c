"""BioNetGen's reaction networks."""
