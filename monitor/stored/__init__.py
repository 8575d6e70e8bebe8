"""The format of checkpoints, apart from the code that uses it: `schema` defines it, and `codec` reads and writes it."""
