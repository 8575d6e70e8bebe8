"""The daemon's side of MQTT: its connection (`connection.Link`), its topics and the embedded broker."""
