"""Areas of many transformers: their division, their changes, false alerts, and the cost of all that."""
