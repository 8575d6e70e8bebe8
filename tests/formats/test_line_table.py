import pytest

from monitor.core.errors import InputError
from monitor.core.options import KnownLine
from monitor.formats.line_table import MAX_LINES, load_known

HEADER = "from,to,r_ohm,x_ohm,state\n"
CLEAN = HEADER + "Süd,007,0.25,0.5,closed\n007,7,,-1.5,\n7,NA,0,,open\nNA,Süd,,,switch\n"
LINES = (
    KnownLine("Süd", "007", 0.25, 0.5),
    KnownLine("007", "7", None, -1.5),
    KnownLine("7", "NA", 0.0, None, "open"),
    KnownLine("NA", "Süd", state="switch"),
)
SAVED = {
    "clean": CLEAN.encode(),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode("cp1252"),
    "typed": ("Lines\n\n" + CLEAN.replace(",", " , ").replace("open", "Open").replace("r_ohm", "R (ohm)")).encode(),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "lines.csv"


def problems(path, text):
    path.write_text(text, "utf-8")
    with pytest.raises(InputError) as caught:
        load_known(path)
    return [problem.removeprefix(f"{path}").lstrip(",: ") for problem in caught.value.problems]


@pytest.mark.parametrize("way", SAVED)
def test_a_file_however_saved(path, way):
    path.write_bytes(SAVED[way])
    assert load_known(path) == LINES


def test_the_ends_are_enough(path):
    path.write_text("to,from,remark\nb,a,old\n")
    assert load_known(path) == (KnownLine("a", "b", None, None, "closed"),)


def test_every_problem_is_told_at_once_with_its_place(path):
    rows = "a,b,1,1,\nb,a,1,1,\nc,c,1,1,\nc,d,-1,inf,shut\n,d,one,1,\n"
    assert problems(path, HEADER + rows) == [
        "line 3, column to: line 2 joins 'b' and 'a' already; give parallel lines as one",
        "line 4, column to: a line cannot lead from 'c' to itself",
        "line 5, column r_ohm: -1.0 is not a number from 0 to 1,000,000",
        "line 5, column x_ohm: inf is not a number from -1,000,000 to 1,000,000",
        "line 5, column state: 'shut' is not closed, open or switch",
        "line 6, column from: the bus has no name",
        "line 6, column r_ohm: 'one' is not a number",
    ]


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("", "the file is empty"),
        (HEADER, "there are no lines below the header"),
        ("from,bus\na,b\n", "no column to"),
        ("from,to,Status\na,b,open\n", "'Status' is not read; give a column state"),
        ("from,to,r_ohm_per_km\na,b,1\n", "'r_ohm_per_km' is not read; give a column r_ohm"),
        ("from;to;x_ohm\na;b;1,250\n", "decimals or thousands"),
        pytest.param("from,to\n" + "a,b\n" * (MAX_LINES + 1), "limit of 100,000", id="large"),
    ],
)
def test_one_mistake_is_one_problem(path, text, told):
    (problem,) = problems(path, text)
    assert told in problem
