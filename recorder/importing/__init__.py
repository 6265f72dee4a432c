"""Turn the every-event output of another simulator into steps of a model."""
