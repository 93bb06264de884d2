"""Public functions and classes say what they take and give, with an example that is right."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

from scripts.write_reference import MODULES, SETTING, exports, is_input

PUBLIC = {
    id(x): (f"{module}.{name}", x)
    for module in MODULES
    for name, x in exports(module).items()
    if callable(x)
}
EXAMPLES = {name: x for name, x in PUBLIC.values() if ">>>" in inspect.getdoc(x)}


def test_each_has_its_arguments_its_result_and_an_example():
    lacking = []
    for name, thing in PUBLIC.values():
        if (is_class := inspect.isclass(thing)) and (not is_input(thing) or thing.__subclasses__()):
            continue  # a result, or a base
        text = inspect.getdoc(thing)
        signature = inspect.signature(thing.__init__ if is_class else thing)
        sections = text.partition("Example:")[0]
        wanted = [x for x in signature.parameters if x not in ("self", "args", "kwargs")]
        lacking += [f"{name}: {x}" for x in wanted if not re.search(rf"  {x}:|`{x}`", sections)]
        if not is_class and signature.return_annotation is not None and "Returns:" not in text:
            lacking.append(f"{name}: its result")
        if name not in EXAMPLES:
            lacking.append(f"{name}: an example")
    assert lacking == []


@pytest.fixture(scope="module")
def setting():
    names = {}
    exec(SETTING, names)
    return names


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_gives_what_it_shows(name, setting, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(EXAMPLES[name]), setting, name, None, 0
    )
    failed, tried = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert failed == 0 < tried
