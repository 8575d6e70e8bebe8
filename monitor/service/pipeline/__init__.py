"""From the broker to the grids and back: `fleet.Fleet` drives a `GridPipeline` for each grid, and publishes."""
