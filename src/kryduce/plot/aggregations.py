"""How an aggregation converged."""

from typing import Any

from kryduce.markov import Aggregation
from kryduce.plot.figures import new_axes, plain_ticks


def convergence(model: Aggregation, *, ax: Any = None) -> Any:
    """Draw the error at each of an aggregation's checks against the products made."""
    ax = ax or new_axes()[0]
    for stride in sorted({check.stride for check in model.history}):
        checks = [check for check in model.history if check.stride == stride]
        # An unconverged model's bound can be astronomical, and says no more than 2 would.
        errors = [min(max(check.error, 1e-17), 2) for check in checks]
        ax.semilogy(
            [check.products for check in checks],
            errors,
            "o-",
            markersize=3,
            label=f"stride {stride}",
        )
    ax.axhline(model.tol, color="gray", linestyle="--", label="tolerance")
    ax.set(xlabel="products", ylabel="error at the horizon")
    plain_ticks(ax)
    ax.legend(fontsize="small")
    return ax
