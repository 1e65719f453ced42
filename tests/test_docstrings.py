"""Every public name has an example, and it runs. The examples share a model and a series, and so compile once."""

import inspect
import re
import textwrap

import jax
import matplotlib.pyplot as plt
import pytest

import smoothjax as sj

PREAMBLE = re.search(r"```python\n(.*?)```", sj.__doc__, re.S)[1]
PUBLIC = {f"{home.__name__}.{name}": getattr(home, name) for home in (sj, sj.models, sj.plot) for name in home.__all__}


def examples(value):
    # Not `inspect.getdoc`, which would let a class pass on the example of its base.
    blocks = re.findall(r"Example:\n *```python\n(.*?)```", value.__doc__ or "", re.S)
    return [textwrap.dedent(block) for block in blocks]


METHODS = {
    method.__qualname__: method
    for cls in filter(inspect.isclass, PUBLIC.values())
    for name, method in inspect.getmembers(cls, inspect.isroutine)
    if not name.startswith("_") and examples(method)
}


@pytest.mark.parametrize("name", [*PUBLIC, *METHODS])
def test_there_is_an_example_and_it_runs(name):
    blocks = examples((PUBLIC | METHODS)[name])
    assert blocks, f"{name} has no example"
    try:
        with jax.enable_x64(False):
            for example in blocks:
                exec(PREAMBLE + example, {"__name__": __name__})
    finally:
        plt.close("all")
