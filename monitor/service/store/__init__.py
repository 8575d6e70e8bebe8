"""What outlasts the daemon: the journal of messages, each grid's checkpoints, and the ledger of events and models."""
