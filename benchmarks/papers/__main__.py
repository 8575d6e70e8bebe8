"""`python -m benchmarks.papers [NAME ...]` reruns the experiments, and rewrites their parts of docs/results.md."""

import importlib
import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

PAPERS = ("sensing", "wiener", "grouping")
DOCS = Path(__file__).parents[2] / "docs"
AT_ONCE = 2


def main(names: list[str]) -> int:
    if unknown := sorted(set(names) - set(PAPERS)):
        print(f"No paper is called {', '.join(unknown)}; there are {', '.join(PAPERS)}.", file=sys.stderr)
        return 2
    (DOCS / "figures").mkdir(exist_ok=True)
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", VECLIB_MAXIMUM_THREADS="1")
    start, failed = time.monotonic(), False
    with ProcessPoolExecutor(AT_ONCE, multiprocessing.get_context("spawn")) as pool:
        # Workers cannot unpickle a function of a package's __main__, so they get each module's own.
        jobs = {
            pool.submit(importlib.import_module(f"benchmarks.papers.{name}").report, DOCS / "figures"): name
            for name in dict.fromkeys(names or PAPERS)
        }
        for job in as_completed(jobs):
            try:
                publish(DOCS / "results.md", jobs[job], job.result())
                print(f"{jobs[job]}: in docs/results.md after {time.monotonic() - start:.0f} s", flush=True)
            except Exception as error:  # the other papers' minutes of work are still worth keeping
                sys.excepthook(type(error), error, error.__traceback__)
                failed = True
    return int(failed)


def publish(page: Path, name: str, markdown: str) -> None:
    """Replace what stands between the paper's two markers."""
    before, opening, rest = page.read_text("utf-8").partition(f"<!-- {name} -->")
    _, closing, after = rest.partition(f"<!-- /{name} -->")
    if not closing:
        raise ValueError(f"{page} lacks the markers <!-- {name} --> and <!-- /{name} -->.")
    page.write_text(f"{before}{opening}\n{markdown.strip()}\n{closing}{after}", "utf-8")


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
