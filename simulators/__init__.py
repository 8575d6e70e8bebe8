"""Test feeders, loads, an AC power flow, device errors and scenarios."""
