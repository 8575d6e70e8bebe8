"""Messages and files to readings, and those to snapshots. `recording` reads a file, and `messages` a payload."""
