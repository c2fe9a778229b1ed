"""Many contracts on one market, priced on this machine or on a Dask cluster."""
