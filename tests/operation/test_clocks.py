from itertools import count
from threading import Event

from pymamodels.operation.clocks import Clock


def test_a_counter_that_stands_still_is_pointed_out_once(caplog, monkeypatch):
    counts, seconds = iter([*[7.0] * 12, 8.0]), count()
    clock = Clock(0.01, counts.__next__)
    monkeypatch.setattr(clock, "_now", seconds.__next__)
    assert clock.wait(Event())
    assert not caplog.messages
    assert clock.wait(Event())
    [message] = caplog.messages
    assert "handshake.sample has not counted" in message
