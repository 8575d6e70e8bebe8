"""Network models in and out, a file for each format, and models and events as text."""
