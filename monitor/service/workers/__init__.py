"""Where reconstructions run: in local processes or on Dask. `dispatch.Workers` is the way in."""
