"""The routes that change something: who may use them, and what they do."""

import base64
import json
import threading
from http.client import HTTPConnection

import pytest

from monitor.service.config.credentials import ADMIN_TOKEN_VARIABLE, TOKEN_VARIABLE
from monitor.service.grid.processor import GridProcessor
from monitor.service.http import admin
from tests.support.archives import exchanged, same, stored, table_of, village
from tests.support.servers import PATIENCE_S, eventually, get

READER, ADMIN = "a-token-that-only-reads", "a-token-that-may-change"
NORTH = {"grid": "north"}


@pytest.fixture(autouse=True)
def admin_token(monkeypatch):
    monkeypatch.setenv(ADMIN_TOKEN_VARIABLE, ADMIN)


def post(site, name, body, authorization=f"Bearer {ADMIN}"):
    connection = HTTPConnection(*site.http, timeout=PATIENCE_S)
    headers = {"Authorization": authorization} if authorization else {}
    connection.request("POST", f"/api/{name}", body if type(body) is bytes else json.dumps(body), headers)
    with connection.getresponse() as answer:
        return answer.status, answer.read().decode()


def polled(site, accepted):
    assert accepted[0] == 202, accepted
    return json.loads(get(site.http, f"/api/requests/{json.loads(accepted[1])['id']}")[1])


def settled(site, name, body):
    accepted = post(site, name, body)
    return eventually(lambda: (answer := polled(site, accepted))["state"] != "pending" and answer)


def test_they_are_off_without_an_admin_token(site, monkeypatch):
    monkeypatch.delenv(ADMIN_TOKEN_VARIABLE)
    with site.running():
        for name in admin.OFFERED:
            status, text = post(site, name, NORTH, "Bearer ")
            assert (status, "http.admin_token_file" in text) == (403, True)


def test_only_the_admin_token_as_a_bearer_changes_anything_and_it_also_reads(site, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, READER)
    basic = "Basic " + base64.b64encode(f"a:{ADMIN}".encode()).decode()
    with site.running():
        for name in admin.OFFERED:
            wrong = ("", f"Bearer {ADMIN[:-1]}", f"Bearer {READER}", basic)
            assert [post(site, name, NORTH, one)[0] for one in wrong] == [401, 401, 403, 403]
        assert post(site, "relearn", NORTH)[0] == 202
        assert get(site.http, "/api/grids", {"Authorization": f"Bearer {ADMIN}"})[0] == 200
        assert get(site.http, "/api/requests/1")[0] == 401


def test_the_admin_token_is_checked_and_never_shown(site, monkeypatch):
    output = site.call("check").stdout
    assert f"admin_token: from {ADMIN_TOKEN_VARIABLE}\n" in output
    assert ADMIN not in output
    monkeypatch.setenv(TOKEN_VARIABLE, ADMIN)
    assert "must differ" in site.refusal("check")
    site.path.with_name("admin").write_text("short\n")
    site.configure(top='http.admin_token_file = "admin"\n')
    assert "http.admin_token_file: the token in" in site.refusal("check")


def test_a_wrong_body_is_refused_before_it_can_delete_a_grid(site):
    bodies = [NORTH | {"buss": "h1"}, NORTH | {"bus": None}, NORTH | {"operation": "import"}, {}, [], b"", b'"\xff"']
    with site.running():
        assert {post(site, "forget", body)[0] for body in bodies} == {400}
        assert {post(site, "backup", {"name": name})[0] for name in ("..", "a/b", "/a", "", None, "a\n")} == {400}
        assert post(site, "forget", b" " * (admin.MAX_BODY_BYTES + 1))[0] == 413
        assert get(site.http, "/api/requests/..")[0] == 404
        for wrong in ({"grid": "../south"}, NORTH | {"since": "Monday"}):
            assert settled(site, "relearn", wrong)["state"] == "refused"


def test_a_daemon_with_no_state_dir_replaces_relearns_and_forgets(site):
    site.configure(top="")
    with site.running():
        site.send(exchanged(village(600), "h3", "new", 500, 1.004))
        eventually(lambda: site.view("status")["last_reading"].get("new") == "2026-03-08T05:45:00Z")
        assert "are scaled by" in settled(site, "replace", NORTH | {"old": "h3", "new": "new"})["message"]
        site.await_buses(lambda buses: "new" in buses and "h3" not in buses)
        assert settled(site, "relearn", NORTH | {"since": "2026-03-04"})["state"] == "done"
        assert settled(site, "forget", NORTH | {"bus": "h2"})["state"] == "done"
        site.await_buses(lambda buses: "new" in buses and "h2" not in buses)
        assert "no state_dir" in post(site, "backup", {"name": "a"})[1]
        assert settled(site, "forget", NORTH)["state"] == "done"
        assert site.view("topology")["lines"] == []


def test_a_backup_lies_under_its_name_and_is_not_overwritten(site):
    site.store(village(10))
    with site.running():
        assert [settled(site, "backup", {"name": "v1.draft"})["state"] for _ in range(2)] == ["done", "refused"]
    assert same(stored(site.state / "backups/v1.draft"), table_of(village(10)))


def test_no_request_waits_for_a_grid_and_those_that_wait_are_bounded(site, monkeypatch):
    gate = threading.Event()
    monkeypatch.setattr(GridProcessor, "relearn", lambda *_: gate.wait(PATIENCE_S))
    monkeypatch.setattr(admin, "MAX_WAITING", 3)
    with site.running():
        *accepted, refused = [post(site, "relearn", NORTH) for _ in range(4)]
        assert ([polled(site, one)["state"] for one in accepted], refused[0]) == (["pending"] * 3, 429)
        gate.set()
        eventually(lambda: [polled(site, one)["state"] for one in accepted] == ["done"] * 3)
