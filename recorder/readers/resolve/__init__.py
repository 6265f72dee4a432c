"""From a model in its own terms to counts of molecules and one-way channels."""
