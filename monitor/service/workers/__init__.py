"""Where work runs: jobs in local processes or on Dask, and turns on threads. `dispatch.Workers` is the way in."""
