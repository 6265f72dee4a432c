"""From sums over independent replicates to intervals and diagnostics."""
