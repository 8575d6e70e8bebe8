"""A daemon and its imports are killed again and again amid a stream, and then held against the truth.

Each round publishes a part of the stream and ends in one SIGKILL. The seed decides the order of the phases, the delays
and the file operations that are aimed at; the rest is up to the scheduler.
"""

import random
import re
import signal
import time
from collections import Counter
from contextlib import contextmanager, suppress
from functools import partial
from http.client import HTTPException
from itertools import cycle, islice

import msgspec

from monitor.core.event import Event
from monitor.service.config.address import free_addresses
from simulators.output.publisher import _messages
from simulators.output.recording import write_csv
from tests.service.kills.hooks import REFIT_NOTE, Trigger, install
from tests.service.kills.truth import APART, Truth
from tests.service.store.process import command
from tests.support.servers import PATIENCE_S, eventually, get, metric

CONSTANTS = {
    "pipeline.checkpoint_scheduler.ROUND_BYTES": 4_000,
    "store.journal.SEGMENT_BYTES": 4_000,
    "grid.refit_schedule.MISSED_FRACTION": 0,
}
"""Checkpoints and cuts come every few snapshots, and any late reading is worth a refit."""
STREAM, ARCHIVE, CHECKPOINT = "stream", "archive write", "checkpoint write"
LATE, RELEARN = "refit for late readings", "refit for relearn or import"
COMMAND, DAEMON, ALONE = "import, the command", "import, the daemon", "import with no daemon"
PHASES = STREAM, ARCHIVE, CHECKPOINT, LATE, RELEARN, COMMAND, DAEMON, ALONE
IMPORTS = COMMAND, DAEMON, ALONE
LEAD_IN = TAIL = APART // 2
"""Snapshots that are published before the first kill, and after the last."""
CAUGHT_UP_SHARE = 0.5
"""Of the rounds begin by letting the daemon catch up. The others add to what it has to recover."""
TRIGGER_S = 1.0
"""If a trigger has not fired by then, the kill comes from outside and counts as one in the stream."""


class Trial:
    def __init__(self, folder, broker, peer, kills, seed):
        self._config, self._state, self._peer = folder / "gridmon.toml", folder / "state", peer
        (self._http,), self._rng = free_addresses(1), random.Random(seed)
        places = f'state_dir = "state"\nmqtt.url = "mqtt://{broker}"\nhttp.listen = "{self._http}"'
        self._config.write_text(f'{places}\n[grids.north]\nroot = "0"')
        self._aims = self._rng.sample(list(islice(cycle(PHASES), kills)), kills)
        self._step = max(10, 2 * APART // kills)
        self._piece = max(10, 3 * APART // (imports := 1 + sum(aim in IMPORTS for aim in self._aims)))
        self._sent = self._imported_from = self._offered_from = live_from = imports * self._piece
        self.truth = Truth(live_from, live_from + LEAD_IN + kills * self._step + TAIL)
        self._withheld, self._published = [], 0
        self.kills, self.faults = Counter(), []
        """The kills by the phase in which they fell, and all that was wrong at the end."""

    def run(self):
        with self._daemon():  # The broker keeps messages only once it has subscribed.
            self._publish(LEAD_IN)
            self._stop()
        rounds = {STREAM: self._in_stream, LATE: self._in_late_refit, RELEARN: self._in_relearn}
        rounds |= {ARCHIVE: partial(self._in_write, ARCHIVE, "archive", 12)}
        rounds |= {CHECKPOINT: partial(self._in_write, CHECKPOINT, "checkpoints", 8)}
        rounds |= {COMMAND: self._in_command, DAEMON: self._in_adoption, ALONE: self._in_lone_command}
        for aim in self._aims:
            self.kills[rounds[aim]()] += 1
        self._finish()
        return self

    def _in_stream(self):
        with self._daemon(CAUGHT_UP_SHARE):
            self._publish(self._step)
            self._pause(0.02, 0.2)
        return STREAM

    def _in_write(self, phase, folder, operations):
        with self._daemon(trigger=self._trigger(folder, operations)) as process:
            for _ in range(2):
                self._publish(self._step // 2)
                process.join(0.1)
            self._publish(self._step % 2)
            process.join(TRIGGER_S)
            return phase if self._killed(process) else STREAM

    def _in_late_refit(self):
        with self._daemon(CAUGHT_UP_SHARE):
            late, self._withheld = self._withheld, []
            self._send(late)
            self._publish(self._step)
            return self._amid_refit()

    def _in_relearn(self):
        with self._daemon(CAUGHT_UP_SHARE), self._command("relearn") as asking:
            self._succeeds(asking)
            self._publish(self._step)
            return self._amid_refit()

    def _amid_refit(self):
        until_s = time.monotonic() + TRIGGER_S
        while not self._metric("refitting") and time.monotonic() < until_s:
            time.sleep(0.01)
        until_s = time.monotonic() + self._rng.choice([0.05, 0.5]) * self._rng.random()
        while (refitting := self._metric("refitting")) and time.monotonic() < until_s:
            time.sleep(0.02)
        causes = re.findall(f"{REFIT_NOTE}(\\w+)", self._log()) if refitting else []
        return STREAM if not causes else LATE if causes[-1] == "late" else RELEARN

    def _in_command(self):
        with self._daemon(CAUGHT_UP_SHARE):
            self._publish(self._step)
            if self._import(self._trigger("requests", 10)):
                return STREAM
            self._pause(0.02, 0.5)
            self._stop()
        return COMMAND

    def _in_adoption(self):
        """The command outlives the daemon, and finishes the import itself."""
        with self._daemon(trigger=self._trigger("requests", 3)) as process:
            self._publish(self._step)
            self._import()
            return DAEMON if self._killed(process) else STREAM

    def _in_lone_command(self):
        self._publish(self._step)
        return self._in_empty_round() if self._import(self._trigger("", 30)) else ALONE

    def _in_empty_round(self):
        with self._daemon():
            self._pause(0.2)
        return STREAM

    def _finish(self):
        truth = self.truth
        with self._daemon():
            self._send(self._withheld)
            self._publish(len(truth.snapshots) - self._sent, withhold=False)
            self._import()
            self._await(lambda: self._metric("snapshots_total") == self._sent and not self._metric("refitting"))
            self._await(lambda: not any(truth.alert_faults(self._alerts())))
            for name, true in {
                "readings_total": self._published,
                "snapshots_total": self._sent,
                "refitting": 0,
            }.items():
                if (value := self._metric(name)) != true:
                    self.faults.append(f"{name} is {value:,.0f} and not {true:,}")
            self._stop()
        self.faults += [*truth.archive_faults(self._state), *truth.history_faults(self._state)]
        self.faults += truth.alert_faults(self._alerts())
        # A kill amid a merge leaves rows in two files until that day's next merge, which a further checkpoint brings.
        with self._command("backup", self._state.with_name("backup")) as process:
            self._succeeds(process)
        self.faults += truth.file_faults(self._state)
        self.faults += [line for line in self._log().splitlines() if "ERROR" in line or "Traceback" in line]

    @contextmanager
    def _daemon(self, caught_up_share=0, trigger=None):
        """With a trigger it may be killed before it is ready."""
        with self._command("run", trigger=trigger) as self._process:
            eventually(self._ready_or_ended)
            if self._rng.random() < caught_up_share:
                self._catch_up()
            yield self._process
            if self._process.exitcode not in (None, 0, -signal.SIGKILL):
                self.faults.append(f"the daemon ended with status {self._process.exitcode}")

    def _command(self, name, *words, trigger=None):
        return command(name, self._config, *words, constants=CONSTANTS, prepare=partial(install, trigger))

    def _ready_or_ended(self):
        with suppress(HTTPException):
            return not self._process.is_alive() or get(self._http, "/-/ready")[0] == 200

    def _catch_up(self):
        """But for the last few snapshots, which may wait for a withheld reading."""
        self._await(lambda: self._metric("snapshots_total") >= self._sent - self._imported_from - self._step // 2)

    def _stop(self):
        self._process.terminate()
        self._succeeds(self._process)

    def _publish(self, snapshots, *, withhold=True):
        """One reading is withheld for the next round of late ones."""
        chosen, self._sent = self.truth.snapshots[self._sent : self._sent + snapshots], self._sent + snapshots
        messages = [message for one in chosen for message in _messages("north", one, per_device=True)]
        if messages and withhold:
            self._withheld.append(messages.pop(self._rng.randrange(len(messages))))
        self._send(messages)

    def _send(self, messages):
        if messages:
            self._peer.send(messages)
            self._published += len(messages)

    def _import(self, trigger=None):
        """An older piece of the past, and those that were killed since the last success. Whether it has succeeded.

        What has succeeded is never offered again, so no later import can make up for its loss.
        """
        self._offered_from -= self._piece
        with (recording := self._config.with_suffix(".csv")).open("w") as file:
            write_csv(self.truth.snapshots[self._offered_from : self._imported_from], file)
        with self._command("import", recording, trigger=trigger) as process:
            process.join(PATIENCE_S)
            if self._killed(process):
                return False
            self._succeeds(process)
        self._imported_from = self._offered_from
        return True

    def _succeeds(self, process):
        process.join(PATIENCE_S)
        if process.exitcode != 0:
            self.faults.append(f"a process that was not killed ended with status {process.exitcode}")

    def _trigger(self, folder, operations):
        return Trigger(str(self._state / folder), self._rng.randint(1, operations))

    def _pause(self, *longest_s):
        time.sleep(self._rng.choice(longest_s) * self._rng.random())

    def _log(self):
        return self._config.with_suffix(".log").read_text()

    def _metric(self, name):
        return metric(self._http, f"gridmon_{name}")

    def _alerts(self):
        return msgspec.convert(self._peer.heard["gridmon/north/events"], list[Event])

    @staticmethod
    def _killed(process):
        return process.exitcode == -signal.SIGKILL

    @staticmethod
    def _await(condition):
        """What does not come true is left for the final checks to name."""
        until_s = time.monotonic() + PATIENCE_S / 3
        while not condition() and time.monotonic() < until_s:
            time.sleep(0.05)
