"""Where independent jobs run: in the calling thread, on local cores, or on a Dask cluster."""
