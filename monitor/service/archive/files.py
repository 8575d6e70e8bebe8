"""Where one archive's segments lie: in its folder, or in memory if there is none or the disk refuses them."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from monitor.service.archive.segment import Segment
from monitor.service.store.folder import StorageErrors, quarantine, sync, write_atomically


class SegmentFiles:
    """With no `errors` it only reads, beside a daemon that may be writing."""

    def __init__(self, folder: Path | None, errors: StorageErrors | None) -> None:
        self.folder, self._errors = folder, errors
        self.by_day: dict[int, list[Segment]] = {}
        """Each day's segments, in the order in which they were made."""
        self.count = self.size_bytes = 0
        self._unwritten: dict[Segment, bytes] = {}
        self._replaced: list[Segment] = []
        """Files that stay until what replaces them is on the disk."""
        for segment in sorted(segments_in(folder) if folder else (), key=lambda segment: segment.position):
            self._list(segment)
        for draft in folder.glob("*.draft") if folder and errors else ():
            draft.unlink()

    @property
    def written(self) -> bool:
        return not (self.folder and self._unwritten)

    def add(self, files: Iterable[tuple[Segment, bytes]], replacing: Iterable[Segment] = ()) -> None:
        """They are in memory until `write`."""
        new = dict(files)
        for segment in replacing:
            if segment not in new:
                self._unlist(segment)
                self._replaced += [segment] * (self._unwritten.pop(segment, None) is None)
        for segment, data in new.items():
            if segment not in self.by_day.get(segment.day, ()):
                self._list(segment)
                self._unwritten[segment] = data
                self._replaced = [old for old in self._replaced if old != segment]

    def write(self) -> None:
        """Raises OSError, and then goes on from there the next time."""
        if not self.folder:
            return
        for segment, data in list(self._unwritten.items()):
            self.folder.mkdir(parents=True, exist_ok=True)
            write_atomically(self.folder / segment.name, data)
            del self._unwritten[segment]
        while self._replaced:
            (self.folder / self._replaced[-1].name).unlink(missing_ok=True)
            self._replaced.pop()

    def move_in(self, source: Path, position: int) -> None:
        """Take the segments in a folder on the same file system, which needs no room. Raises OSError."""
        for found in sorted(segments_in(source)):
            segment = found._replace(position=position)
            if not self.folder:
                self.add([(segment, (source / found.name).read_bytes())])
                continue
            self.folder.mkdir(parents=True, exist_ok=True)
            (source / found.name).replace(self.folder / segment.name)
            if segment not in self.by_day.get(segment.day, ()):
                self._list(segment)
        if self.folder and self.folder.exists():
            sync(self.folder)

    def read(self, segment: Segment) -> bytes | None:
        """None if it is damaged or gone. It is then counted, kept aside, and no longer listed."""
        if segment in self._unwritten or not self.folder:
            return self._unwritten.get(segment)
        if segment not in self.by_day.get(segment.day, ()):
            return None
        path, fault = self.folder / segment.name, "its checksum is wrong"
        try:
            if segment.matches(data := path.read_bytes()):
                return data
        except OSError as error:
            fault = str(error.strerror)
        self._unlist(segment)
        if self._errors:
            with suppress(OSError):
                path = quarantine(path)
            lost = f"its {segment.count:,} readings are lost"
            self._errors.damaged(f"an archive file is damaged ({fault}) and kept as {path}; {lost}")
        return None

    def _list(self, segment: Segment) -> None:
        self.by_day.setdefault(segment.day, []).append(segment)
        self.count, self.size_bytes = self.count + segment.count, self.size_bytes + segment.size_bytes

    def _unlist(self, segment: Segment) -> None:
        if segment in (listed := self.by_day.get(segment.day, [])):
            listed.remove(segment)
            self.count, self.size_bytes = self.count - segment.count, self.size_bytes - segment.size_bytes
            if not listed:
                del self.by_day[segment.day]


def segments_in(folder: Path) -> list[Segment]:
    found = []
    with suppress(FileNotFoundError), os.scandir(folder) as entries:
        for entry in entries:
            with suppress(FileNotFoundError):  # A daemon has just merged it.
                found.append(Segment.named(entry.name, entry.stat().st_size))
    return [segment for segment in found if segment]
