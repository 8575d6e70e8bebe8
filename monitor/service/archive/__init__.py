"""Each grid's readings as they came, by day, from which it can be learned again. `archive.Archive` is the way in."""
