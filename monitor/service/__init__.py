"""The daemon (`daemon.Daemon`) and the C37.118.2 bridge (`bridge`)."""
