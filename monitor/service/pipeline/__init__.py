"""From messages to published events: `fleet.Fleet` drives a `grid.GridPipeline` for each grid."""
