"""Pictures use the names, keep probabilities in range, and say what they leave out."""

import numpy as np
import pytest

import kryduce as kd

pytest.importorskip("matplotlib", reason="needs the 'plot' extra")

HEADS = np.arange(41)
COINS = kd.Chain(np.eye(41), variables={"heads": HEADS, "odd": HEADS % 2 == 1})


def answer(values, errors=0.0):
    values = np.array(values, float)
    return kd.Result(values, np.full(len(values), errors), certified=True, converged=True)


def tosses(counts):
    """The binomial law after each count of tosses."""
    laws = [np.pad(np.poly([-1] * n) / 2**n * np.ones(1), (0, 40 - n)) for n in counts]
    return answer(laws).labelled(COINS, counts)


def band(ax):
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def texts(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_bands_of_probabilities_stay_in_range():
    result = answer([0.1, 0.9], 0.25)
    assert band(kd.plot.over_time([1, 2], result)) == (0, 1)
    assert band(kd.plot.over_time([1, 2], result, probability=False)) == (-0.15, 1.15)
    assert band(kd.plot.over_time([1, 2], answer([1, 9], 2))) == (-1, 11)


@pytest.mark.parametrize(
    ("times", "values", "scales"),
    [
        (np.linspace(0, 1, 2000), np.linspace(0, 1, 2000), ("linear", "linear")),
        ([1, 10, 100, 1000], [1e-12, 1e-9, 1e-6, 1e-3], ("log", "log")),
        ([0, 1, 10, 100, 1000], [0.5] * 5, ("symlog", "linear")),
        ([1, 2, 3, 4], [-1, 1e-9, 1e-6, 1], ("linear", "linear")),
    ],
)
def test_scales(times, values, scales):
    ax = kd.plot.over_time(times, answer(values))
    assert (ax.get_xscale(), ax.get_yscale()) == scales


@pytest.mark.parametrize("values", [[1 - 1e-9, 1 - 4e-9], [1e-25, 3e-25], [1e12 + 1, 1e12 + 9]])
def test_each_tick_is_written_in_full(values):
    ax = kd.plot.over_time([0.5, 1], answer(values))
    ax.figure.draw_without_rendering()
    written = [float(tick.get_text().replace("\u2212", "-")) for tick in ax.get_yticklabels()]
    assert written == pytest.approx(ax.get_yticks(), rel=0, abs=np.ptp(values) / 100)
    assert not ax.yaxis.get_offset_text().get_text()


def test_names_and_what_is_left_out():
    chain = kd.Chain(np.eye(8), names=["_a", "$b$", *"cdefgh"])
    law = np.array([30, 20, 15, 12, 10, 8, 3, 2]) / 100
    ax = kd.plot.over_time([1, 2, np.inf], answer([law] * 3).labelled(chain, [1, 2, np.inf]))
    assert texts(ax) == ["_a", r"\$b\$", *"cdef"]
    assert "2 of 8 states are left out, together at most 0.05" in ax.get_title("right")
    assert "infinite time" in ax.get_title("right")


def test_marginals():
    bars = kd.plot.marginal(tosses([2]), "heads").patches
    assert [bar.get_height() for bar in bars] == [0.25, 0.5, 0.25]
    ax = kd.plot.marginal(tosses([0, 1, 2]), "odd")
    assert texts(ax) == ["false", "true"] and ax.lines[1].get_ydata().tolist() == [0, 0.5, 0.5]
    assert texts(kd.plot.marginal(tosses([8, 2]), "heads")) == ["2", "8"]
    ax = kd.plot.marginal(tosses(list(range(10))), "heads")
    assert ax.collections[0].get_array()[1, :4].tolist()[1:] == [0.5, 0.5, 0.375]
    assert "values outside 0 to 9 are left out" in ax.get_title("right")


def test_means():
    ax = kd.plot.means(tosses([0, 4, 16]), "heads")
    assert ax.lines[0].get_ydata() == pytest.approx([0, 2, 8])
    assert band(ax) == pytest.approx((0, 10))
    assert texts(kd.plot.means(tosses([0, 4]))) == ["heads", "odd"]
    with pytest.raises(kd.InputError, match="no variable"):
        kd.plot.means(answer([1, 2]))


def test_sweep():
    singly = [kd.Result(value, 1e-9, True, True) for value in (3.0, 2.0, np.inf)]
    ax = kd.plot.sweep([2, 1, 3], {"one": answer([5, 4, 6]), "two": singly}, xlabel="N")
    assert [line.get_ydata().tolist() for line in ax.lines] == [[4, 5, 6], [2, 3, np.inf]]
    assert texts(ax) == ["one", "two"] and "infinite values" in ax.get_title("right")
    with pytest.raises(kd.InputError, match="each of the 2 values"):
        kd.plot.sweep([1, 2], singly)


def test_a_printed_bound_is_rounded_up():
    result = kd.Result(np.array([0.5, 0.6]), np.array([1e-9, 1.14e-9]), True, True)
    assert "error <= 1.2e-09" in repr(result)
    assert "at most 1.2e-09" in kd.plot.over_time([1, 2], result).get_title("right")
