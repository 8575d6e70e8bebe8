from dataclasses import fields
from itertools import chain
from typing import get_args

from monitor.api import Keywords
from monitor.core.options import Method, Options, Tuning
from monitor.ingest.options import OPTION_KEYS, TUNED_BY


def test_every_variant_belongs_to_a_method():
    assert set(chain(*TUNED_BY.values())) == {field.name for field in fields(Tuning)}
    assert set(TUNED_BY) <= set(get_args(Method))


def test_every_option_can_be_given():
    wanted = {field.name.replace("tuning", "tune") for field in fields(Options)}
    assert {*OPTION_KEYS, "known", "meters"} == set(Keywords.__annotations__) == wanted
