"""What a daemon says of itself while it replays its journal."""

import json
import threading
from contextlib import contextmanager
from unittest.mock import patch

from monitor.service.store.journal import Journal
from tests.service.daemons import Site
from tests.service.store.bench import BACK, bench
from tests.support.servers import eventually, get, metric

STATUS, TOPOLOGY = "gridmon/north/status", "gridmon/north/topology"


def killed_site(folder, broker):
    """Of a daemon that was killed after a switching, and before its first checkpoint. Also gives its events."""
    with bench(folder / "state") as run:
        run.feed(0, BACK)
        events = run.events()
    keys = f'state_dir = "state"\nmqtt.url = "mqtt://{broker.address}"\n[grids.north]\nroot = "0"'
    return Site(folder / "gridmon.toml", keys), events


@contextmanager
def replay_held():
    """The journal gives empty batches until the function that this yields is called."""
    released, replay = threading.Event(), Journal.replay

    def held(journal):
        while not released.is_set():
            yield []
        yield from replay(journal)

    with patch.object(Journal, "replay", held):
        yield released.set


def test_a_daemon_that_replays_its_journal_says_so_and_shows_what_it_last_knew(mosquitto, connect, tmp_path):
    (site, events), peer = killed_site(tmp_path, mosquitto), connect(mosquitto.address)
    with replay_held() as release, site.thread():
        eventually(lambda: peer.latest(STATUS).get("catching_up"))
        assert not peer.heard[TOPOLOGY]
        assert get(site.http, "/-/ready") == (503, "catching up on stored readings\n")
        assert metric(site.http, "gridmon_catching_up", grid="north") == 1
        assert json.loads(get(site.http, "/api/grids/north/status")[1])["catching_up"]
        view = json.loads(get(site.http, "/dashboard/grid?grid=north")[1])
        assert (view["condition"], view["news"]) == ("Catching up", events[-1].summary)
        assert [event["id"] for event in view["events"]] == [event.id for event in events]
        assert json.loads(get(site.http, "/dashboard/drawing?grid=north")[1])["model"]["status"] == "identified"

        release()
        site.await_readiness()
        assert metric(site.http, "gridmon_snapshots_total") == BACK
        assert metric(site.http, "gridmon_catching_up") == 0
        eventually(lambda: not peer.latest(STATUS)["catching_up"] and peer.heard[TOPOLOGY])
