"""Controls from a small basis of functions, whose generator is integrated along every step."""
