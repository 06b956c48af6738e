"""Many calibrations from one file of runs, on local processes or a Dask cluster."""

from micmap.batches.batching import batch
from micmap.batches.outcomes import Outcome

__all__ = ["Outcome", "batch"]
