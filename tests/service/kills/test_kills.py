"""The quick form of `python -m benchmarks kills`."""

from tests.service.kills.trial import ARCHIVE, CHECKPOINT, IMPORTS, LATE, RELEARN, Trial


def test_kills_amid_imports_refits_and_writes_lose_and_double_nothing(tmp_path, mosquitto, connect):
    trial = Trial(tmp_path, mosquitto.address, connect(mosquitto.address), kills=12, seed=0).run()
    assert trial.faults == []
    for phases in IMPORTS, (LATE, RELEARN), (ARCHIVE, CHECKPOINT):
        assert any(trial.kills[phase] for phase in phases), trial.kills
