"""What customers draw: `households` in groups, and single `homes`."""
