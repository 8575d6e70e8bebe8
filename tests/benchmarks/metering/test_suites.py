"""Each benchmark from its command line to its table, at the least size. What the engine achieves is not judged."""

import pytest

from benchmarks.__main__ import main

SMALL = "--kinds means --feeders 1 --houses 3 --first-seed 4 --workers 1"


@pytest.mark.parametrize(
    ("arguments", "row"),
    [
        ("metering-calibration --days 1", "| All 1 feeders, seeds 4 to 4 | branches found "),
        ("metering-quiet --days 1", "1 in 50 years, with 85 % watched MISSED"),
        ("metering-faults --days 1", "| Fault: bypass | told none"),
        ("metering-speed --days 1 --replay-days 2", "| Replay 2 days of 3 houses: means, seed 4 |"),
    ],
)
def test_it_prints_its_table(arguments, row, capsys):
    main(f"{arguments} {SMALL}".split())
    assert row in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [("nothing", "No benchmark"), ("engine --days 3", "take options"), ("metering-quiet --kinds x", "no kind")],
)
def test_a_wrong_call_names_its_cause(arguments, cause, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    assert cause in capsys.readouterr().err
