"""One set of checks that every method passes, through the public API."""

from functools import cache
from typing import get_args

import numpy as np
import pytest

from monitor import KnownLine, identify_arrays, to_json
from monitor.core.options import Method

BUSES = ("sub", "007", "7", "Süd", "NA", "a/b", "x", "y")
ENDS = ((0, 1), (1, 2), (1, 3), (3, 4), (3, 5), (5, 6), (5, 7))
OHMS = np.array([0.3, 0.5, 0.2, 0.6, 0.4, 0.7, 0.35]) * (1 + 0.6j)
"""One ratio of x to r throughout, as `spectral` assumes."""
TRUTH = {frozenset((BUSES[one], BUSES[other])): ohms for (one, other), ohms in zip(ENDS, OHMS, strict=True)}
VOLTS, AMPERES, NOISE, SNAPSHOTS = 6000.0, 5.0, 1e-8, 400

PMUS, METERS, ANGLES = ("vm_v", "va_deg", "im_a", "ia_deg"), ("vm_v", "p_w", "q_var"), ("va_deg", "p_w")
DEVICES = dict.fromkeys(get_args(Method), PMUS) | {"grouping": METERS, "row-wise": ANGLES, "iterative": ANGLES}
CASES = [*DEVICES.items(), ("auto", METERS), ("auto", ANGLES)]
TOLERANCE = 0.01
"""Of a line's ohms. Magnitudes are linear in power only to about the voltage drop, which is 0.2 % here."""

pytestmark = pytest.mark.parametrize(("method", "fields"), CASES, ids=lambda case: "+".join(np.atleast_1d(case)))


def measured(fields, count=SNAPSHOTS, *, still=False):
    """Readings of a grid that meets every method's assumptions: radial, with currents that are white over the buses."""
    rng, size = np.random.default_rng(0), len(BUSES)
    white = rng.standard_normal((count, size)) + 1j * rng.standard_normal((count, size))
    if count > size:  # White in this very sample, so that `spectral` has no sampling error either.
        white = np.linalg.qr(white - white.mean(axis=0))[0] * np.sqrt(count)
    amps = AMPERES * (white - white.mean(axis=1, keepdims=True))[[0] * count if still else slice(None)]
    incidence = np.array([np.eye(size)[one] - np.eye(size)[other] for one, other in ENDS])
    if fields == ANGLES:
        watts = VOLTS * amps.real
        radians = -watts @ np.linalg.pinv(incidence.T / OHMS.imag @ incidence) / VOLTS**2
        return {"va_deg": np.degrees(radians - radians[:, :1]), "p_w": watts}
    drops = amps @ np.linalg.pinv(incidence.T / OHMS @ incidence)
    volts = VOLTS - drops + drops[:, :1]
    volts, amps = (true * (1 + NOISE * rng.standard_normal((*true.shape, 2)) @ [1, 1j]) for true in (volts, amps))
    power = volts * amps.conj()
    values = [abs(volts), np.angle(volts, deg=True), abs(amps), np.angle(amps, deg=True), power.real, power.imag]
    return {name: array for name, array in zip((*PMUS, "p_w", "q_var"), values, strict=True) if name in fields}


def learn(method, arrays, buses=BUSES, volts=VOLTS, **options):
    nominal_v = None if "vm_v" in arrays or "vm_kv" in arrays else volts
    return identify_arrays(buses, arrays, root="sub", method=method, nominal_v=nominal_v, **options)


@cache
def usual(method, fields):
    return learn(method, measured(fields))


def ohms_of(model):
    return {frozenset((line.from_bus, line.to_bus)): complex(line.r_ohm or 0, line.x_ohm or 0) for line in model.lines}


def assert_same(model, other, scale=1):
    assert model.status == other.status
    assert ohms_of(model) == pytest.approx({ends: scale * ohms for ends, ohms in ohms_of(other).items()}, rel=1e-4)


def assert_honest(model, truth=TRUTH):
    """Whatever the model claims is true, and where it is not `identified` it says why."""
    assert {frozenset((line.from_bus, line.to_bus)) for line in model.lines if line.certain} <= truth.keys()
    assert ohms_of(model).keys() == truth.keys() if model.status == "identified" else model.warnings
    numbers = [value for line in model.lines for value in (line.r_ohm, line.x_ohm, line.r_std_ohm, line.x_std_ohm)]
    assert np.isfinite([number for number in numbers if number is not None]).all()


def test_it_finds_a_grid_that_meets_its_assumptions(method, fields):
    model = usual(method, fields)
    truth = {ends: 1j * ohms.imag if fields == ANGLES else ohms for ends, ohms in TRUTH.items()}
    assert ohms_of(model) == pytest.approx(truth, rel=TOLERANCE)
    assert (model.status, model.method, model.snapshots) == ("identified", method, SNAPSHOTS), model.warnings
    assert {line.r_ohm is None for line in model.lines} == {fields == ANGLES}


def test_it_leaves_its_input_alone_and_gives_the_same_again(method, fields):
    arrays = measured(fields)
    assert to_json(learn(method, arrays)) == to_json(usual(method, fields))
    np.testing.assert_equal(arrays, measured(fields))


def test_the_order_of_the_buses_is_irrelevant(method, fields):
    order = [5, 2, 7, 0, 3, 6, 1, 4]
    arrays = {name: array[:, order] for name, array in measured(fields).items()}
    assert_same(learn(method, arrays, [BUSES[at] for at in order]), usual(method, fields))


def test_the_units_are_irrelevant(method, fields):
    units = {"vm_v": ("vm_kv", 1e3), "im_a": ("im_ka", 1e3), "p_w": ("p_mw", 1e6), "q_var": ("q_kvar", 1e3)}
    units |= {"va_deg": ("va_rad", np.degrees(1)), "ia_deg": ("ia_rad", np.degrees(1))}
    arrays = {units[name][0]: array / units[name][1] for name, array in measured(fields).items()}
    assert_same(learn(method, arrays), usual(method, fields))


@pytest.mark.parametrize(("volts", "amperes"), [(50, 0.1), (0.01, 100)])
def test_the_scale_is_irrelevant(method, fields, volts, amperes):
    scales = {"vm_v": volts, "im_a": amperes, "p_w": volts * amperes, "q_var": volts * amperes}
    arrays = {name: array * scales.get(name, 1) for name, array in measured(fields).items()}
    assert_same(learn(method, arrays, volts=VOLTS * volts), usual(method, fields), volts / amperes)


def test_true_known_lines_do_no_harm(method, fields):
    known = [KnownLine("007", "sub", OHMS[0].real, OHMS[0].imag), KnownLine("x", "y", state="open")]
    model = learn(method, measured(fields), known=[*known, KnownLine("Süd", "NA", state="switch")])
    assert ohms_of(model).keys() == TRUTH.keys()
    assert_honest(model)


def test_it_names_the_fields_that_it_lacks(method, fields):
    model = learn(method, {"vm_v": measured(PMUS)["vm_v"]})
    assert (model.status, model.lines) == ("learning", ())
    assert [field for field in fields if field not in model.warnings[0]] == []


@pytest.mark.parametrize("count", [0, 1, 2, 5, 9])
def test_too_little_data(method, fields, count):
    model = learn(method, measured(fields, count))
    assert_honest(model)
    assert count > 1 or model.status != "identified"


def test_loads_that_stand_still(method, fields):
    model = learn(method, measured(fields, 100, still=True))
    assert_honest(model)
    assert model.status != "identified"


@pytest.mark.parametrize("kind", ["shuffled", "zeros", "ones", "missing"])
def test_garbage(method, fields, kind):
    rng, fill = np.random.default_rng(1), {"zeros": 0.0, "ones": 1.0, "missing": np.nan}.get(kind)
    arrays = {
        name: rng.permuted(array, axis=0) if fill is None else np.full_like(array, fill)
        for name, array in measured(fields, 100).items()
    }
    model = learn(method, arrays)
    assert_honest(model, truth={})
    assert model.status != "identified"
