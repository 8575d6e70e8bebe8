"""IEEE C37.118.2, the client's side and without a socket: `session.Session` turns a device's bytes to readings."""
