"""Feeders (`feeder.Feeder`), published and generated, and their power flow."""
