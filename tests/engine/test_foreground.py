import signal

from okmflow.engine import foreground
from okmflow.engine.foreground import StopSignals


def test_the_echo_of_a_signal_is_not_a_second_one(monkeypatch):
    with StopSignals() as signals:
        monkeypatch.setattr(foreground, "_ECHO_SECONDS", 3600)
        signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGTERM)
        assert signals.received == [signal.SIGTERM]
        monkeypatch.setattr(foreground, "_ECHO_SECONDS", 0)
        signal.raise_signal(signal.SIGTERM)
        assert signals.received == [signal.SIGTERM] * 2
