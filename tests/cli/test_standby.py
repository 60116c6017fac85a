"""`nbart observe --standby`."""

import pytest


@pytest.mark.long
def test_the_observer_does_not_wait_for_producers_that_stand_by(make_lab):
    lab = make_lab(5, 1, 2, 0, size=3000)
    lab.play_all("p3", "p4", "observer")
    observer = lab.start("observer", "--grace", "inf", "--standby", "p3", "--standby", "p4")
    assert observer.finish()["certified_producers"] == ["p0", "p1", "p2"]


def test_only_a_producer_can_stand_by(lab):
    observer = lab.start("observer", "--standby", "c0")
    observer.finish(2)
    (line,) = observer.stderr.splitlines()
    assert "c0" in line
