"""Learn a grid's topology and impedances from its readings, and name each change."""
