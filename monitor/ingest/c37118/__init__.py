"""IEEE C37.118.2, the client's side and without a socket: bytes from a PMU or a concentrator to readings."""
