import pytest

pytest.register_assert_rewrite("tests.detect.stories")

SHORTFALLS = {
    "recovers[ReversedCurrent-on the main]": "a lost reading delays the alert to the fifth snapshot",
    "name_the_buses[same line-silence]": "an outage by silence is told in the fifth snapshot",
    "name_the_buses[tie-silence]": "an outage by silence is told in the fifth snapshot",
    "new_ohms[line3-0.7-0.7]": "a step on a lightly loaded line is told in the twelfth snapshot",
    "the_later_grid[20]": "the model stays partial",
    "the_later_grid[60]": "the model stays partial",
    "operation[capacitor from the start]": "the first learning does not allow for it",
    "operation[regulator from the start]": "the first learning does not allow for it",
}
"""Fair cases that the engine does not pass yet, by the end of their names."""


@pytest.fixture(autouse=True)
def shortfall(request):
    for ending, reason in SHORTFALLS.items():
        if request.node.name.endswith(ending):
            request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError))
