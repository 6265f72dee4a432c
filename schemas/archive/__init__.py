"""The archive format, and reading it. `docs/archive-format.md` is its specification."""
