"""Where a utility's records disagree with a model. `difference` is the way in."""
