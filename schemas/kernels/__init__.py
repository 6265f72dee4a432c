"""What runs expressions fast: numba's cache, the register machine and LLVM."""
