"""The daemon: configuration, MQTT, workers, metrics, web."""
