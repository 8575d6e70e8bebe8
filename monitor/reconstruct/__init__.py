"""Pure functions from moments to a model."""
