"""What every layer shares: readings, snapshots, models, events, options, errors and basic numerics."""
