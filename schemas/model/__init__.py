"""The resolved model, its tables for kernels, and its JSON."""
