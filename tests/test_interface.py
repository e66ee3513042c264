from tests import interface


def test_nothing_recorded_has_gone():
    assert set(interface.RECORD.read_text().splitlines()) - set(interface.record()) == set()


def test_the_record_and_the_reference_are_current():
    """If not, run ``python -m tests.interface``."""
    assert set(interface.record()) <= set(interface.RECORD.read_text().splitlines())
    assert interface.REFERENCE.read_text(encoding="utf-8") == interface.reference()
