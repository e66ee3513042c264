"""An alias."""

from kryduce.krylov.stagnation import StagnationTest
from kryduce.krylov.stagnation import meets_tolerance as meets_tolerance

Differences = StagnationTest
