"""What `gridmon demo` shows (`feeder` with its `scenarios`, and `area`), and how it runs that (`demonstration`)."""
