"""What the meters of an area share: `steps` takes out the supply, and `links` finds each one's neighbours."""
