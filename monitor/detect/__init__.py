"""Is this snapshot a surprise, what explains it, and the life of an incident."""
