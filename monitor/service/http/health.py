"""Whether the daemon is up to date and can store, for the readiness probe and for all that shows a grid."""

from collections.abc import Mapping

from monitor.core.wording import listed
from monitor.service.grid.pipeline import GridPipeline
from monitor.service.mqtt.connection import Link
from monitor.service.outputs import Report
from monitor.service.pipeline.inbox import Inbox
from monitor.service.store.folder import StorageErrors


class Health:
    """Any thread may ask it."""

    def __init__(self, pipelines: Mapping[str, GridPipeline], link: Link, inbox: Inbox, errors: StorageErrors) -> None:
        self._pipelines, self._link, self._inbox, self._errors = pipelines, link, inbox, errors

    def report(self, pipeline: GridPipeline) -> Report:
        """With what the grid cannot know: the journal may hold readings that it has not been given yet."""
        replaying = self._inbox.replaying  # First, so that a report from before the replay's end is never current.
        report = pipeline.report()
        return report._replace(catching_up=report.catching_up or replaying, cannot_store=bool(self._errors.failing))

    def reports(self) -> dict[str, Report]:
        return {grid: self.report(pipeline) for grid, pipeline in dict(self._pipelines).items()}

    def storage_faults(self) -> list[str]:
        """What cannot be written now, each with its cause."""
        return [f"{what} ({cause})" for what, cause in sorted(self._errors.failing.items())]

    def obstacles(self) -> list[str]:
        """Why the daemon is not ready. They name no grid, and wait for none."""
        found = []
        if faults := self.storage_faults():
            found.append(f"cannot store {listed(faults)}")
        if self._inbox.replaying or any(pipeline.behind for pipeline in dict(self._pipelines).values()):
            found.append("catching up on stored readings")
        if not self._link.subscribed:
            found.append("not subscribed at the broker")
        return found
