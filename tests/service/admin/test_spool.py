"""Requests on disk: what is kept, what is swept, and whose it is."""

import os
import threading

import pytest

from monitor.core.errors import InputError
from monitor.service.admin.locks import as_command, as_daemon, daemon_present
from monitor.service.admin.operations import Answer, Relearn
from monitor.service.admin.ownership import check_user, hand_over
from monitor.service.admin.spool import Spool, Ticket, new_id
from tests.support.servers import eventually

DAEMON_UID = 54321
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file to another user")


def test_a_request_stays_until_it_is_answered_and_its_maker_has_gone(tmp_path):
    spool = Spool(tmp_path)
    with spool.drafting() as left:
        left.commit(Relearn("../a"))
    with spool.drafting() as held, spool.drafting() as draft:
        held.commit(Relearn("b"))
        assert spool.waiting() == [left.folder.name, held.folder.name]
        assert Ticket(left.folder).operation() == Relearn("../a")
        for ticket in (left, held):
            ticket.record(Answer(ticket.folder.name, "done"))
        (spool.folder / f"{new_id()}.draft").mkdir()
        spool.sweep()
        assert (spool.waiting(), {*spool.folder.iterdir()}) == ([], {held.folder, draft.folder})
    assert list(spool.folder.iterdir()) == []


def test_a_daemon_waits_for_a_command_and_then_keeps_others_out(tmp_path):
    started, stop = threading.Event(), threading.Event()

    def daemon():
        with as_daemon(tmp_path):
            started.set()
            stop.wait()

    (tmp_path / "requests").mkdir()
    with as_command(tmp_path) as first, as_command(tmp_path) as second:
        assert (first, second) == (True, False)
        threading.Thread(target=daemon, daemon=True).start()
        eventually(lambda: daemon_present(tmp_path))
        assert not started.is_set()
    eventually(started.is_set)
    with as_command(tmp_path) as third:
        assert not third
    stop.set()


@as_root
def test_root_hands_its_files_to_the_daemons_user_and_follows_no_link(tmp_path):
    (state := tmp_path / "state").mkdir()
    (state / "lock").touch()
    os.chown(state / "lock", DAEMON_UID, DAEMON_UID)
    (outside := tmp_path / "outside").mkdir()
    (outside / "file").touch()
    with Spool(state).drafting() as ticket:
        ticket.commit(Relearn("a"))
    assert {path.stat().st_uid for path in state.rglob("*")} == {DAEMON_UID}
    (state / "folder").symlink_to(outside)
    (state / "link").symlink_to(outside / "file")
    (state / "history.sqlite").touch()
    hand_over(state, state)
    assert [path.stat().st_uid for path in (outside, outside / "file", state / "history.sqlite")] == [0, 0, DAEMON_UID]


def test_any_other_user_is_told_whose_it_is(tmp_path, monkeypatch):
    (tmp_path / "lock").touch()
    check_user(tmp_path)
    monkeypatch.setattr(os, "geteuid", lambda: DAEMON_UID)
    with pytest.raises(InputError, match=r"belong to user .*; run this as that user or as root"):
        check_user(tmp_path)
