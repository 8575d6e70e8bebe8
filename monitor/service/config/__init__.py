"""The daemon's configuration file. `settings` loads and checks it."""
