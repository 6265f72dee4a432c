"""What interrupts a run between reactions: its events, and the windows of rates that vary."""
