"""Controls that need the state at only a few hundred times in a run."""
