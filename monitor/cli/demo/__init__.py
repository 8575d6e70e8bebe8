"""What `gridmon demo` shows (`scenarios`), and how it runs one (`demonstration`)."""
