"""An alias."""

from kryduce.krylov.method_choice import Decomposition as Decomposition
from kryduce.krylov.method_choice import MethodChoice

Plan = MethodChoice
