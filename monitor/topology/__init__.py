"""Pure functions from moments to a model. `job.Job` is the way in."""
