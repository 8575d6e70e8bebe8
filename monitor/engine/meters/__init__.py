"""The part of a tracker that learns and watches smart meters from their stored readings."""
