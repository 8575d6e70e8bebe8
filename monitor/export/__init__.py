"""A model or an event as people and other tools read it."""
