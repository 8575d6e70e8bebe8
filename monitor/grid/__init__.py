"""The vocabulary (reading, snapshot, model, event) and network algebra."""
