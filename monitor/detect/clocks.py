"""Tells of the devices whose readings are set aside because their stamps are whole hours off."""

from dataclasses import dataclass, field

from monitor.detect.incident import Finding, Incident, Logbook
from monitor.grid.reading import Snapshot
from monitor.grid.wording import counted


@dataclass
class Clocks:
    incidents: dict[str, Incident] = field(default_factory=dict)

    def mark(self, snapshot: Snapshot, logbook: Logbook) -> None:
        hours = dict(snapshot.hours_off)
        for bus in [bus for bus in self.incidents if bus not in hours]:
            incident = self.incidents.pop(bus)
            logbook.advance(incident, "settled", incident.finding.saying("The clock is right again."))
        for bus, ahead in hours.items():
            offset = f"{counted(abs(ahead), 'hour', 'hours')} {'ahead of' if ahead > 0 else 'behind'} the others"
            summary = f"The device at {bus} stamps its readings {offset}, so they are not used; check its time zone."
            finding = Finding(kind="sensor_fault", cause="clock_offset", buses=(bus,), summary=summary)
            if bus not in self.incidents:
                self.incidents[bus] = logbook.begin("alarm", snapshot.time_ns, finding)
            elif self.incidents[bus].finding == finding:
                continue
            logbook.advance(self.incidents[bus], "explained", finding)
