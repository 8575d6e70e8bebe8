"""One grid's state machine, with no socket, clock, thread or file. `tracker.GridTracker` is the way in."""
