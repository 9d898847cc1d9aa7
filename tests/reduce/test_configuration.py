import logging

import pytest

import xsobol as xs
from tests.support import configured, ishigami
from xsobol.reduce.configuration import piece_bytes, should_compile


def test_the_engine_follows_the_size_unless_it_is_chosen(caplog):
    caplog.set_level(logging.INFO, "xsobol")
    assert [should_compile(10), should_compile(10**9)] == [False, True]
    with configured(engine="numpy"):
        assert not should_compile(10**9)
    with configured(engine="compiled"):
        assert should_compile(10)
    assert caplog.messages[-1] == "Engine: compiled, for 10 values."


def test_a_size_may_have_units():
    with configured(piece_size="2KiB"):
        assert piece_bytes() == 2048


@pytest.mark.parametrize(
    "option", [{"engine": "numba"}, {"piece_size": "big"}, {"piece_size": None}, {"held_size": 0}]
)
def test_a_bad_option_is_named(option):
    (name,) = option
    with configured(**option), pytest.raises(ValueError, match=f"xsobol.{name.replace('_', '-')}"):
        xs.analyze(ishigami(8))
