"""The flags of `identify` and `replay`, up to the options that the engine gets."""

import pytest
from click.testing import CliRunner

from monitor.cli import main
from monitor.cli.parameters import grid_options
from monitor.core.options import KnownLine, MeterRecord, Options, Tuning


def test_flags_become_options(tmp_path):
    (path := tmp_path / "lines.csv").write_text("from,to\na,b\n")
    tune = ("solver=omp", "sign_constraint = False", "noise=1e-3")
    flags = {"root": "007", "method": "iterative", "phases": 3, "nominal_v": 110e3}
    flags |= {"false_alerts_per_year": 2.0, "capacitors": ("7", "a,b"), "regulators": ("9",)}
    assert grid_options(**flags, known=str(path), meters=None, tune=tune) == Options(
        **flags,
        known=(KnownLine("a", "b"),),
        tuning=Tuning(solver="omp", sign_constraint=False, noise=0.001),
    )


@pytest.mark.parametrize(("cell", "phases"), [("L1", 3), ("abc", 1)])
def test_a_phase_in_the_records_implies_three(tmp_path, cell, phases):
    (path := tmp_path / "meters.csv").write_text(f"bus,phase\nm,{cell}\n")
    record = MeterRecord("m", "a" if phases == 3 else None)
    assert grid_options(known=None, meters=str(path), tune=()) == Options(phases=phases, meters=(record,))


@pytest.mark.parametrize("command", ["identify", "replay"])
@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--tune rank=3", "--tune rank: is for wiener, and the method is auto"),
        ("--method kron --tune noise=0", "--tune noise: is for row-wise and iterative, and the method is kron"),
        ("--method wiener --tune rnak=3", '--tune rnak: unknown key; did you mean "rank"?'),
        ("--method wiener --tune rank=0", "--tune rank: must be a whole number of at least 1, not 0"),
        ("--method wiener --tune rank=2.5", "--tune rank: must be a whole number of at least 1, not 2.5"),
        ("--method wiener --tune rank=2 --tune rank=3", "--tune rank: is given more than once"),
        ("--method wiener --tune rank=2 --tune filter=plain", "--tune rank: is for the well-conditioned filter"),
        ("--method wiener --tune rank", "--tune: 'rank' is not KEY=VALUE"),
        ("--method least-squares --tune shunts=yes", '--tune shunts: must be true or false, not "yes"'),
        *(
            (f"--method iterative --tune noise={bad}", "--tune noise: must be a number of at least 0 and below 1")
            for bad in ("1", "-0.1", "nan", "")
        ),
        *((f"--nominal-v {bad}", "--nominal-v: must be a number from 0.001 to") for bad in ("0", "nan", "inf")),
        *(
            (f"--false-alerts-per-year {bad}", "--false-alerts-per-year: must be a number from 1e-06 to 1000")
            for bad in ("0", "-1", "nan", "1e9")
        ),
        ("--capacitor 7 --capacitor=", "--capacitor: a name has 1 to 200 characters"),
        ("--regulator=", "--regulator: a name has 1 to 200 characters"),
        ("--phases 2", "--phases: must be 1 or 3, not 2"),
        ("--meters gone.csv", "--meters: gone.csv: cannot be read: No such file"),
        ("--known gone.csv", "--known: gone.csv: cannot be read: No such file"),
    ],
)
def test_a_wrong_flag_is_named_before_the_recording_is_read(command, flags, complaint):
    result = CliRunner().invoke(main, [command, "-", *flags.split()], catch_exceptions=False)
    (problem,) = result.stderr.splitlines()
    assert (result.exit_code, result.stdout) == (2, "")
    assert problem.startswith(complaint)
