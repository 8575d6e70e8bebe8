"""Simulated snapshots as a file, as MQTT messages, or as C37.118.2 frames."""
