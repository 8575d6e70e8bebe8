"""`gridmon demo --area`: the daemon learns an area's phases and transformers, and then names the meters that move."""

from itertools import cycle, islice

import click

from monitor.cli.demo import demonstration
from monitor.cli.demo.exchange import Exchange
from monitor.cli.demo.scenarios import DAY, ByMeters
from monitor.core.options import Options
from monitor.core.wording import listed
from monitor.formats.text import model_text
from simulators import area
from simulators.areas.changes import AreaChange

METERS, WRONG_RECORDS = 120, 0.05
LEARNING_DAYS, DAYS_APART, CHANGES = 7, 3, 20
SCRIPT = ("transformer-phase", "meter-transformer")


class AreaDemo:
    grid = "town"

    def __init__(self) -> None:
        days = range(LEARNING_DAYS, LEARNING_DAYS + DAYS_APART * CHANGES, DAYS_APART)
        self._town = area(METERS, days.stop, changes=zip(cycle(SCRIPT), days, strict=False))
        records = self._town.records(wrong_phases=WRONG_RECORDS, wrong_transformers=WRONG_RECORDS)
        self.options = Options(phases=3, meters=records)

    async def play(self, exchange: Exchange, *, once: bool) -> None:
        snapshots, rate_hz = self._town.snapshots(), demonstration.BRISK_HZ
        click.echo(
            f"Simulated smart meters in {METERS} homes on {len(self._town.layout.transformers)} transformers report "
            "every quarter of an hour, sped up. The daemon has the utility's records, which get some phases and "
            "transformers wrong."
        )
        await exchange.send(islice(snapshots, LEARNING_DAYS * DAY), rate_hz)
        if not exchange.model or exchange.model.status == "learning":
            raise click.ClickException(f"The area was not learned from {exchange.sent} snapshots.")
        click.echo(f"\n{model_text(exchange.model, tree=False)}")
        for number, change in enumerate(self._town.changes):
            demonstration.announce(_described(change))
            await exchange.send(islice(snapshots, DAYS_APART * DAY), rate_hz)
            located = [alert for alert in exchange.take_alerts() if alert.state == "located"]
            right = len({alert.id for alert in located}) == 1 and set(located[-1].buses) == change.meters
            demonstration.judge(right, ByMeters.subject, once=once, first=not number)
            if once:
                return
            rate_hz = demonstration.LEISURELY_HZ


def _described(change: AreaChange) -> str:
    meters, (old, *new) = listed(sorted(change.meters)), change.transformers
    if new:
        return f"{meters} goes from transformer {old} to {new[0]}"
    return f"transformer {old}, which feeds {meters}, goes to phase {change.after.phases[old][0]}"
