"""The papers' experiments, rerun with this code. Each module's `report` gives its part of docs/results.md."""
