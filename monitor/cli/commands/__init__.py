"""A file for each subcommand, which exposes it as `command`."""
