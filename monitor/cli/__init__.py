"""The `gridmon` command, a file per subcommand."""
