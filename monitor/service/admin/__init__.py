"""What an operator can ask of a daemon, running or stopped. Requests wait in `spool` for `executor`."""
