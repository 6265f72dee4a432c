"""The first stage: read a model, simulate it exactly and write every step."""
