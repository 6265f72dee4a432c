"""What follows from the network alone: its generator, its jump chain, and what influences what."""
