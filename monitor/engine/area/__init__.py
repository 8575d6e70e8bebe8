"""A grid of many transformers: `routing` recognises one, `job` learns it, and `monitor` watches it."""
