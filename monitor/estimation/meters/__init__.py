"""Estimators for smart meters whose readings are not of one instant, or do not cover all the load."""
