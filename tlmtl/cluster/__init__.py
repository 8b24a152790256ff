"""Work in other processes: through joblib, and on Dask partitions."""
