"""Pictures of results. They need the ``plot`` extra.

Each function draws on the axes given, or on a new figure that pyplot does not know of, and returns
its axes: save it with ``axes.figure.savefig(path)``.
"""

from kryduce.plot.aggregations import convergence
from kryduce.plot.answers import over_time, sweep
from kryduce.plot.systems import bode, reduction_error
from kryduce.plot.variables import marginal, means

__all__ = ["bode", "convergence", "marginal", "means", "over_time", "reduction_error", "sweep"]
