"""Where the grid's cells begin, and the clock that starts with an entry into a state."""
