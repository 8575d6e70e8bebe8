"""The format of checkpoints, apart from the code that uses it: `schema` defines it, and `codec` reads and writes it."""

VERSION = 2
"""Of all that a state directory holds. CONTRIBUTING.md says when it must rise, and how."""
