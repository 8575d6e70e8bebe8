"""Changes in an area: `screening` says which meters no longer fit and since when, and `moves` where they have gone."""
