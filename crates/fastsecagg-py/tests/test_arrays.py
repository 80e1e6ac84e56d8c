"""The forms of templates and results, without PyTorch."""

import subprocess
import sys

import fastsecagg as fsa
import numpy as np
import pytest
from fastsecagg._arrays import model_of, template_of, update_of

ONE = np.ones(1)


def raw(*names):
    """A result whose tensors hold their places in it."""
    return [((name, "int8", [1]), bytearray([place])) for place, name in enumerate(names)]


def rebuilt(update, *names):
    return update_of(update)[1](raw(*names))


def test_a_whole_float_is_a_length():
    assert template_of(1e4)[0] == template_of(10_000)[0] == [("", "float32", [10_000])]
    for scalar in [0.0, 1.0, 2.5, np.float64(3)]:
        assert template_of(scalar)[0] == [("", "float64", [])]
    with pytest.raises(fsa.SettingsError, match="length"):
        template_of(1e30)


def test_a_dict_takes_fewer_names_and_others():
    result = rebuilt({"a": ONE, 7: ONE, "c": ONE}, "new", "c", "7")
    assert list(result.items()) == [(7, 2), ("c", 1), ("new", 0)]
    assert rebuilt({"a": ONE, "b": ONE}, "b") == {"b": 0}
    assert list(rebuilt({"a": ONE}, "b", "a")) == ["a", "b"]


def test_a_sequence_takes_those_present():
    assert rebuilt([ONE] * 3, "arr_2", "arr_0") == [1, 0]
    assert rebuilt((ONE, ONE), "arr_1") == (0,)


def test_a_lone_tensor_keeps_its_form_under_another_name():
    assert rebuilt({"mine": ONE}, "theirs") == {"mine": 0}
    assert rebuilt([ONE], "") == [0]
    assert isinstance(rebuilt(ONE, "theirs"), np.ndarray)


def test_names_suggest_a_form():
    assert isinstance(model_of(raw("")), np.ndarray)
    assert model_of(raw("arr_1", "arr_0")) == [1, 0]
    assert model_of(raw("arr_0", "arr_2")) == {"arr_0": 0, "arr_2": 1}
    assert model_of(raw("w")) == {"w": 0}


def test_torch_is_not_imported():
    code = "import sys, fastsecagg; fastsecagg.plan(10, [1.0]); assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
