"""A spread of simulated streams that between them take the engine through all its states."""

from dataclasses import replace

from monitor.core.options import KnownLine, Options
from simulators import (
    Capacitor,
    ClockOffset,
    FieldErrors,
    FrequencyExcursion,
    Frozen,
    Gap,
    Homes,
    ImpedanceChange,
    Pmus,
    RegulatorTap,
    Rephasing,
    ReversedCurrent,
    Scenario,
    Silence,
    SmartMeters,
    Switching,
    ieee33,
    low_voltage,
    meshed,
    radial,
    street_move,
    unbalanced,
    with_junctions,
    with_transformer,
)
from tests.scenarios.test_transmission import VOLTS, dc_flow
from tests.support.truth import edited

IEEE33, SMALL, STREETS, THREE_PHASES = ieee33(), radial(10), low_voltage(12), low_voltage(12, three_phase=True)
FIELD = Pmus(field_errors=FieldErrors())
TRANSFER, CUT = Switching(opened=[("6", "7")], closed=[("7", "20")]), Switching(opened=[("28", "29")])
LOOP = Switching(closed=[("17", "32")])
SHIFTS = [Capacitor("29", 200e3, start=start, stop=start + 13) for start in range(5, 280, 29)]


def pmus(feeder, snapshots, *episodes, **settings):
    settings = {"period_s": 900, "devices": FIELD, "seed": 11} | settings
    return Scenario(feeder, snapshots=snapshots, episodes=episodes, **settings)


def meters(feeder, days, script=None, **devices):
    settings = {"loads": Homes(), "devices": SmartMeters(**devices), "script": script or {}}
    return Scenario(feeder, snapshots=96 * days, period_s=900, seed=11, **settings)


def rebuilt():
    """Far more than two switchings, so that only a new reconstruction explains them."""
    after = radial(10, seed=1)
    many = Switching(opened=SMALL.lines.keys() - after.lines.keys(), closed=after.lines.keys() - SMALL.lines.keys())
    return pmus(replace(SMALL, ties={line: after.lines[line] for line in many.closed}), 350, script={150: many})


def crosstalk():
    """Each voltage takes up some of another bus's, as no lines could make it."""

    def mix(_, values):
        values[1:, 0] += 0.5 * (values[:0:-1, 0] - values[0, 0])

    return edited(pmus(SMALL, 530, devices=Pmus(), script={500: SMALL.transfers()[0]}, seed=0), mix)


def records():
    lines = [KnownLine(*ends, z.real, z.imag) for ends, z in IEEE33.lines.items()]
    return (*lines, *(KnownLine(*ends, z.real, z.imag, "open") for ends, z in IEEE33.ties.items()))


def hidden():
    feeder = with_junctions(radial(14))
    return pmus(feeder, 400, devices=Pmus(at=(feeder.root, *feeder.customers)))


def controls():
    steps = Capacitor("29", 200e3, start=200, stop=220), RegulatorTap("8", 1.00625, start=240, stop=260)
    return pmus(IEEE33, 330, *steps, FrequencyExcursion(-0.5, ramp=3, start=160, stop=180), script={300: TRANSFER})


STREAMS = {
    "transfer and back": lambda: pmus(IEEE33, 280, script={200: TRANSFER, 240: TRANSFER.undone()}),
    "noisy transfer": lambda: pmus(IEEE33, 480, script={400: TRANSFER}, devices=Pmus(noise=3e-4)),
    "loop": lambda: pmus(IEEE33, 280, script={200: LOOP, 240: LOOP.undone()}),
    "outage": lambda: pmus(IEEE33, 280, script={200: CUT, 240: LOOP}),
    "silent outage": lambda: pmus(
        IEEE33, 280, script={200: CUT, 240: CUT.undone()}, devices=replace(FIELD, battery=False)
    ),
    "sensor faults": lambda: pmus(
        SMALL,
        330,
        ReversedCurrent("3", start=120, stop=150),
        Frozen("5", start=180, stop=210),
        ClockOffset("7", start=240, stop=270),
    ),
    "silence and a gap": lambda: pmus(SMALL, 260, Silence("4", start=120, stop=160), Gap(start=200, stop=220)),
    "impedance step": lambda: pmus(IEEE33, 260, ImpedanceChange(("4", "5"), r=1.3, start=220)),
    "impedance drift": lambda: pmus(SMALL, 1500, ImpedanceChange(("0", "1"), r=1.2, start=300, ramp=500)),
    "rebuilt": rebuilt,
    "no topology": crosstalk,
    "change while learning": lambda: pmus(IEEE33, 320, script={90: TRANSFER}),
    "frames": lambda: pmus(SMALL, 2000, period_s=0.02, script={1900: SMALL.transfers()[0]}),
    "controls": controls,
    "capacitor while learning": lambda: pmus(IEEE33, 330, *SHIFTS, script={300: TRANSFER}, seed=0),
    "known lines": lambda: pmus(IEEE33, 200, script={12: TRANSFER}, devices=Pmus()),
    "mesh": lambda: pmus(meshed(radial(14)), 400, devices=Pmus()),
    "hidden junctions": hidden,
    "transformer": lambda: pmus(with_transformer(radial(12), "6"), 400, devices=Pmus(flows=True)),
    "unbalanced": lambda: pmus(unbalanced(radial(10), skew=0.1), 400, devices=Pmus(noise=1e-4)),
    "angles": lambda: dc_flow(120, 1e-6, ("10", "11"), at=33),
    "street moved": lambda: meters(STREETS, 8, {600: street_move(STREETS)}),
    "house rephased": lambda: meters(THREE_PHASES, 10, {850: Rephasing("h3", "a")}),
    "meter joins": lambda: meters(STREETS, 8, joins={"h9": 400}),
    "meter leaves": lambda: meters(STREETS, 13, leaves={"h9": 400}),
    "unmetered house": lambda: meters(STREETS, 8, unmetered=["h5"]),
    "coarse meters": lambda: meters(STREETS, 8, head=False, reactive=False, step_v=1),
    "averaged power": lambda: meters(STREETS, 8, averaged=True),
    "wiener": lambda: pmus(SMALL, 400, devices=Pmus(noise=1e-7), script={350: SMALL.transfers()[0]}),
    "grouping": lambda: meters(STREETS, 8),
}
OPTIONS = dict.fromkeys(STREAMS, Options()) | {
    "controls": Options(capacitors=("29",), regulators=("8",)),
    "capacitor while learning": Options(capacitors=("29",)),
    "known lines": Options(known=records()),
    "angles": Options(nominal_v=VOLTS),
    "house rephased": Options(phases=3),
    "wiener": Options(method="wiener"),
    "grouping": Options(method="grouping"),
}
