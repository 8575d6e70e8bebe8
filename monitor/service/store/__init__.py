"""What outlasts the daemon: the journal, each grid's checkpoints, and the history. `storage.opened` opens all."""
