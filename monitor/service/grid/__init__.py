"""One grid in the daemon, from its messages to its events and checkpoints. `pipeline.GridPipeline` is the way in."""
