"""Every public class, function and method documents its arguments and its result, and the examples run."""

import doctest
import inspect
import re
import warnings

import matplotlib.pyplot as plt
import pytest
from support import numbers_in, words_in

import doubleml_twophase
from doubleml_twophase._results.policy_tree import PolicyTree
from doubleml_twophase._results.subgroups import SubgroupEffects
from doubleml_twophase._scores.effect_inference import EffectInference


def public_objects():
    objects = {cls.__name__: cls for cls in (EffectInference, PolicyTree, SubgroupEffects)}
    for name in doubleml_twophase.__all__:
        value = getattr(doubleml_twophase, name)
        if inspect.ismodule(value):
            objects |= {f"{name}.{member}": getattr(value, member) for member in value.__all__}
        else:
            objects[name] = value
    is_warning = {name: inspect.isclass(value) and issubclass(value, Warning) for name, value in objects.items()}
    return {name: value for name, value in objects.items() if callable(value) and not is_warning[name]}


PUBLIC = public_objects()
# Users get these from a fit or a function, and never build them.
RETURNED = {"EffectInference", "PolicyTree", "SubgroupEffects", "design.Plan", "datasets.Study"}


def section(function, heading):
    match = re.search(rf"^{heading}\n-+\n(.*?)(?=^\w[\w ]*\n-+\n|\Z)", inspect.getdoc(function) or "", re.S | re.M)
    return match[1] if match else ""


def gaps(function):
    """What the docstring of a function, or of a class for its constructor, leaves out."""
    signature = inspect.signature(function)
    entries = re.findall(r"^(\S[^:\n]*?)(?: :.*)?\n +\S", section(function, "Parameters"), re.M)
    documented = {name.strip(" *") for entry in entries for name in entry.split(",")}
    missing = [name for name in signature.parameters if name not in {*documented, "self", "cls"}]
    has_result = not inspect.isclass(function) and signature.return_annotation is not None
    return missing + ["Returns"] * (has_result and not section(function, "Returns"))


@pytest.mark.parametrize("name", PUBLIC)
def test_arguments_and_results_are_documented(name):
    documented = {} if name in RETURNED else {name: PUBLIC[name]}
    if inspect.isclass(PUBLIC[name]):
        for method_name, method in inspect.getmembers(PUBLIC[name], inspect.isroutine):
            is_ours = getattr(inspect.unwrap(method), "__code__", None) and "doubleml_twophase" in method.__module__
            if is_ours and not method_name.startswith("_"):
                documented[method.__qualname__] = method
    assert {label: gaps(function) for label, function in documented.items() if gaps(function)} == {}


class Loosely(doctest.OutputChecker):
    """A new release of a learner moves the last digits."""

    def check_output(self, want, got, optionflags):
        want = want.replace("<BLANKLINE>", "")
        return words_in(got) == words_in(want) and numbers_in(got) == pytest.approx(numbers_in(want), rel=0.1, abs=0.03)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(section(PUBLIC[name], "Examples"), {}, name, None, None)
    with warnings.catch_warnings(action="error", category=doubleml_twophase.TwoPhaseWarning):
        failed, attempted = doctest.DocTestRunner(Loosely(), verbose=False).run(example)
    plt.close("all")
    assert attempted > 0
    assert failed == 0
