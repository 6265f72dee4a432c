"""The second stage: replay an archive through collectors."""
