"""MQTT payloads to readings: `native` for gridmon's own JSON, and `mapped` for a device's."""
