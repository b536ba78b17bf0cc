"""Users' measures that compute different things never share a stored result."""

from functools import cached_property, partial

import numpy as np
import pytest

import morpho
from morpho.schema.keys import digest


def by_attribute(function):
    class Made(morpho.SurfaceMeasure):
        version = 1
        transform = staticmethod(function)

    return Made()


def by_closure(function):
    class Made(morpho.SurfaceMeasure):
        version = 1

        def evaluate(self, scan):
            return function(scan)

    return Made()


def by_default(function):
    class Made(morpho.SurfaceMeasure):
        version = 1

        def evaluate(self, scan, transform=function):
            return transform(scan)

    return Made()


def by_property(function):
    class Made(morpho.SurfaceMeasure):
        version = 1

        @cached_property
        def transform(self):
            return function

    return Made()


def by_parent(function):
    class Child(type(by_closure(function))):
        def evaluate(self, scan):
            return super().evaluate(scan)

    return Child()


def power(exponent):
    return lambda x: x**exponent


def functions():
    lambdas = [lambda x: x + 1, lambda x: x + 2, lambda x: np.sin(x), lambda x: np.cos(x)]
    parts = [partial(np.power, 2), partial(np.power, 3), partial(np.clip, a_min=0, a_max=1)]
    return [np.sqrt, np.square, np.median, abs, power(2), power(3), *lambdas, *parts]


@pytest.mark.parametrize("make", [by_attribute, by_closure, by_default, by_property, by_parent])
def test_each_function_gives_its_own_key_and_the_same_one_again(make):
    measures, again = ([make(function) for function in functions()] for _ in range(2))
    assert all(measure._repeatable for measure in measures)
    assert len({digest(measure._spec()) for measure in measures}) == len(measures)
    assert [measure._spec() for measure in measures] == [measure._spec() for measure in again]


@pytest.mark.parametrize("make", [by_attribute, by_closure])
def test_an_object_with_hidden_state_is_never_taken_from_the_store(make):
    assert not make(np.random.default_rng(0).normal)._repeatable
    assert not make(np.poly1d([1, 2]))._repeatable


def test_without_a_version_a_changed_closure_asks_the_same_question():
    measures = [by_closure(power(exponent)) for exponent in (2, 3)]
    for measure in measures:
        type(measure).version = None
    assert measures[0]._spec() == measures[1]._spec()
    assert not measures[0]._repeatable
