"""The pools that run blocks: this process, a local Dask cluster, SLURM or any scheduler."""
