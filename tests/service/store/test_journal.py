"""The journal on a disk that is full for a while, and what then counts as failing."""

import errno
import os
from contextlib import closing, contextmanager
from unittest.mock import patch

from monitor.service.mqtt.message import Message
from monitor.service.store import journal as journal_module
from monitor.service.store.folder import FAILING_S, StorageErrors
from monitor.service.store.journal import Journal
from tests.support.servers import eventually

FULL = OSError(errno.ENOSPC, "No space left on device")


@contextmanager
def full_disk():
    """Each write leaves half of its bytes behind."""
    pwrite = os.pwrite

    def torn(file, data, offset):
        pwrite(file, data[: len(data) // 2], offset)
        raise FULL

    with patch("os.pwrite", torn):
        yield


def through_a_full_disk(folder):
    """A hundred messages' positions, of which the middle eighty met a full disk, and those that a restart finds."""
    errors, messages = StorageErrors(), [Message("topic", bytes(100)) for _ in range(100)]
    with closing(Journal(folder, errors)) as journal:
        journal.append(messages[:10])
        with full_disk():
            for message in messages[10:90]:
                journal.append([message])
            eventually(lambda: errors.count > 1)
            assert errors.failing == {"the journal": FULL.strerror}
        eventually(lambda: not errors.failing)
        journal.append(messages[90:])
    with closing(Journal(folder, errors := StorageErrors())) as journal:
        found = [message.position for batch in journal.replay() for message in batch]
    assert errors.count == 0
    return [message.position for message in messages], found


def test_what_the_disk_refused_is_written_once_there_is_room(tmp_path):
    positions, found = through_a_full_disk(tmp_path)
    assert found == positions == sorted(set(positions))


def test_past_the_bound_the_oldest_go(tmp_path, monkeypatch):
    monkeypatch.setattr(journal_module, "MAX_UNWRITTEN_BYTES", 2_000)
    positions, found = through_a_full_disk(tmp_path)
    assert 30 <= len(found) < 40
    assert found == positions[:10] + positions[10 - len(found) :]
    assert len(list(tmp_path.iterdir())) == 2


def test_a_failure_lasts_until_its_recovery_or_lapses_if_none_is_ever_told():
    now_s = [0.0]
    errors = StorageErrors(lambda: now_s[0])
    for what in ("a checkpoint", "a resting grid"):
        errors.failed(what, FULL, "")
    assert errors.failing.keys() == {"a checkpoint", "a resting grid"}
    now_s[0] += FAILING_S
    assert errors.failing.keys() == {"a checkpoint"}
    errors.recovered("a checkpoint")
    assert (errors.failing, errors.count) == ({}, 2)
