"""A radial network from smart meters: its tree, its impedances, and how far each can be trusted."""
