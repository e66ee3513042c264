"""A sample of the campaign."""

import pytest

from tests.matfun.campaign import campaign
from tests.matfun.families import UNIT

pytestmark = pytest.mark.skipif(UNIT > 1e-18, reason="the references need a long double")


# A false refusal of a badly scaled inverse, and a callable that rounds its own argument.
ONCE_FAILED = [989, 1323]


@pytest.mark.parametrize(
    "seeds", [[*range(77), *ONCE_FAILED], pytest.param(range(77, 308), marks=pytest.mark.slow)]
)
def test_no_bound_is_exceeded_and_nothing_is_silently_wrong(seeds):
    counts = campaign(seeds)
    assert counts["bound exceeded"] == counts["silently wrong"] == counts["refused"] == 0
    assert counts["false alarm"] <= 1 + 0.02 * len(seeds)
    assert min(counts["converged"], counts["certified"]) >= 0.8 * len(seeds)
