"""Other parameter values, from the likelihood of each recorded path."""
