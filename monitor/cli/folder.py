"""Many recordings at once, each identified by a worker."""

from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

from monitor.cli.recording import Rejections, byte_stream, grid_name, shown_name
from monitor.core.errors import InputError
from monitor.core.model import Model
from monitor.core.options import Options
from monitor.engine.batch import identify
from monitor.ingest.recording import read_snapshots
from monitor.ingest.tables.rows import Dialect
from monitor.service.workers.cluster import UnavailableError
from monitor.service.workers.dispatch import JOB_LIMIT_S, Workers
from monitor.service.workers.pool import Finished

MAX_SENT_BYTES = 256_000_000
"""A recording travels to a cluster whole, and the scheduler holds it in memory meanwhile."""
SLOWEST_BYTES_PER_S = 50_000
"""Far below any machine's pace, on a compressed file too. A long recording gets this much more time."""
ATTEMPTS = 2
"""A worker can die of a stray signal. If a second one dies, the recording is the cause."""


class FileResult(NamedTuple):
    """A recording's model, or else None, and the notes on it for standard error."""

    file: str
    model: Model | None
    notes: Sequence[str]


@dataclass(frozen=True)
class Identification:
    """The job. It carries the file's `content` to workers that may not see the file."""

    file: str
    options: Options
    dialect: Dialect
    content: bytes | None

    def run(self) -> FileResult:
        name = shown_name(self.file)
        rejections = Rejections(name)
        try:
            with byte_stream(self.file) if self.content is None else BytesIO(self.content) as stream:
                snapshots = read_snapshots(stream, name=name, reject=rejections.add, dialect=self.dialect)
                model = identify(snapshots, self.options, grid=grid_name(self.file))
        except InputError as error:
            return FileResult(self.file, None, [*rejections.notes(), *_failed(self.file, *error.problems).notes])
        return FileResult(self.file, rejections.noted_in(model), rejections.notes())


def identified(
    files: Sequence[str], options: Options, dialect: Dialect, scheduler: str | None
) -> Generator[FileResult, None, None]:
    """A result for each file, as they come. Raises InputError if the scheduler is of no use from the start."""
    with Workers(len(files), scheduler, spare_cores=0, short_lane=False) as workers:
        try:
            # One more than can run: no worker waits for a file, and the folder is never in memory.
            window = workers.capacity() + 1
        except UnavailableError as error:
            raise InputError(f"--scheduler: {error}") from error
        queue = deque((file, 1) for file in files)
        running: dict[Future[Finished], tuple[str, int]] = {}
        contents: dict[str, bytes | None] = {}  # Standard input cannot be read a second time.
        while queue or running:
            while queue and len(running) < window:
                file, attempt = queue.popleft()
                try:
                    if file not in contents:
                        contents[file] = _content(file) if scheduler else None
                    running[_submit(workers, Identification(file, options, dialect, contents[file]))] = file, attempt
                except InputError as error:
                    yield _failed(file, *error.problems)
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                file, attempt = running.pop(future)
                if isinstance(future.exception(), BrokenExecutor) and attempt < ATTEMPTS:
                    queue.appendleft((file, attempt + 1))
                else:
                    del contents[file]
                    yield _result(file, future)


def _submit(workers: Workers, job: Identification) -> Future[Finished]:
    try:
        size = Path(job.file).stat().st_size if job.content is None else len(job.content)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from error
    return workers.submit(job, JOB_LIMIT_S + size / SLOWEST_BYTES_PER_S)


def _content(file: str) -> bytes:
    with byte_stream(file) as stream:
        content = stream.read(MAX_SENT_BYTES + 1)
    if len(content) > MAX_SENT_BYTES:
        raise InputError(f"is over {MAX_SENT_BYTES // 10**6} MB; compress it with gzip, or leave out --scheduler")
    return content


def _result(file: str, future: Future[Finished]) -> FileResult:
    try:
        result: FileResult = future.result().outcome
    except (BrokenExecutor, OSError) as error:
        return _failed(file, str(error))
    except Exception as error:
        return _failed(file, f"internal error: {error!r}")
    return result


def _failed(file: str, *problems: str) -> FileResult:
    name = shown_name(file)
    return FileResult(
        file, None, [problem if problem.startswith(name) else f"{name}: {problem}" for problem in problems]
    )
