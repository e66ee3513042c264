import pickle
from pathlib import Path

import numpy as np
import pytest

import kryduce as kd
from tests.places import StrictDevice

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("discrete", [False, True])
def test_an_aggregation_gives_the_same_answers(tmp_path, discrete):
    chain = kd.models.rsvp().uniformized() if discrete else kd.models.rsvp()
    model, times = kd.aggregate(chain, horizon=3000), [0, 17, 3000]
    model.save(tmp_path / "model")
    for loaded in (kd.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert np.array_equal(loaded.error_bound(times), model.error_bound(times))
        assert loaded.distribution(times) == pytest.approx(model.distribution(times), abs=1e-15)
        assert float(loaded.cumulative("load", 99)) == pytest.approx(
            float(model.cumulative("load", 99)), rel=1e-14
        )
        assert (loaded.history, loaded.horizon, repr(loaded)) == (model.history, 3000, repr(model))
    place = StrictDevice()
    moved = kd.load(tmp_path / "model", backend=kd.backends.resolve(None, place.put([1.0])))
    assert place.get(moved.distribution(17)) == pytest.approx(model.distribution(17), abs=1e-14)


def test_a_reduced_model_gives_the_same_answers(tmp_path):
    model = kd.reduce(np.diag(-np.arange(1.0, 51)), np.ones(50), np.ones(50), D=2, order=4)
    model.save(tmp_path / "model.npz")
    loaded = kd.load(tmp_path / "model.npz")
    assert np.array_equal(loaded.transfer([0, 3j]), model.transfer([0, 3j]))
    assert repr(loaded) == repr(model)
    exported = loaded.to_scipy()
    assert exported.D - exported.C @ np.linalg.solve(exported.A, exported.B) == pytest.approx(
        model.transfer(0)
    )
    pytest.importorskip("control", reason="needs the 'control' extra")
    assert loaded.to_control()(3j) == pytest.approx(model.transfer(3j)[0, 0])


def test_files_of_version_1_still_open():
    """They hold the chain 0 <-> 1 at rates 1 and 2, and the system 1/(s + 1) + 1/(s + 2)."""
    model = kd.load(FIXTURES / "aggregation_v1.npz")
    assert float(model.expectation("down", 0.5)) == pytest.approx((1 - np.exp(-1.5)) / 3, abs=1e-12)
    assert model.chain.names == ["working", "broken"] and model.error_bound(10) < 1e-8
    assert kd.load(FIXTURES / "reduced_v1.npz").transfer(1)[0, 0] == pytest.approx(5 / 6)


def test_damaged_and_newer_files(tmp_path):
    path, whole = tmp_path / "model.npz", (FIXTURES / "aggregation_v1.npz").read_bytes()
    with np.load(FIXTURES / "aggregation_v1.npz") as stored:
        arrays = dict(stored)
    flipped = whole.replace(arrays["H"].tobytes(), (2 * arrays["H"]).tobytes())
    for content in (whole[:-40], flipped, b"hello"):
        path.write_bytes(content)
        with pytest.raises(kd.InputError, match=r"damaged|not a model"):
            kd.load(path)
    for changes, message in (({"format_version": 3}, "upgrade"), ({"Q": np.ones(3)}, "damaged")):
        np.savez(path, **{**arrays, **changes})
        with pytest.raises(kd.InputError, match=message):
            kd.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(stream, **_):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    (path := tmp_path / "model.npz").write_text("old")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(kd.InputError, match="No space"):
        kd.load(FIXTURES / "reduced_v1.npz").save(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
