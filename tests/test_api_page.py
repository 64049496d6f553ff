"""Every public name is in the API page, and an example in the manual uses it.

`PAGES` lists the manual's pages that have Python code, and group 1 of `CODE_BLOCK` is the code of
one block.
"""

import ast
import doctest
import inspect
import re
from collections import Counter

import lqhmm_sm
from lqhmm_sm import datasets, exceptions

from .manual import CODE_BLOCK, PAGES
from .panels import ROOT

PUBLIC_OBJECTS = {
    name: getattr(module, name)
    for module in (lqhmm_sm, datasets, exceptions)
    for name in module.__all__
}
#: Inherited from statsmodels, and overridden only to raise or to do nothing.
UNSUPPORTED_METHODS = {"score", "hessian", "information", "initialize", "LQHMM.predict"}
#: The methods and properties that autodoc lists, by the class's name and their own.
PUBLIC_MEMBERS = {
    (class_name, name): getattr(PUBLIC_OBJECTS[class_name], name)
    for class_name in lqhmm_sm.__all__
    if inspect.isclass(PUBLIC_OBJECTS[class_name])
    for name in dir(PUBLIC_OBJECTS[class_name])
    if not name.startswith("_") and not {name, f"{class_name}.{name}"} & UNSUPPORTED_METHODS
}


def parse_examples():
    """Return the syntax nodes of the code that `test_manual` runs.

    That code is the pages' blocks and the doctests of the public objects.
    """
    texts = (page.read_text(encoding="utf-8") for page in PAGES)
    sources = [block[1] for text in texts for block in CODE_BLOCK.finditer(text)]
    for item in (PUBLIC_OBJECTS | PUBLIC_MEMBERS).values():
        examples = doctest.DocTestParser().get_examples(item.__doc__ or "")
        sources += [example.source for example in examples]
    return [node for source in sources for node in ast.walk(ast.parse(source))]


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"^\.\. auto\w+:: lqhmm_sm\.(\w+)", page, re.MULTILINE))
    assert listed == set(lqhmm_sm.__all__) - {"__version__"}


def test_every_public_name_has_an_example():
    """A name is used if it occurs as a variable (a node's `id`) or as an attribute (its `attr`)."""
    used_names = {getattr(node, "id", getattr(node, "attr", None)) for node in parse_examples()}
    assert set(PUBLIC_OBJECTS) - used_names == set()


def test_every_public_member_has_an_example():
    """A name that several classes have, such as `plot`, needs an example for each of them.

    The API page annotates each variable with its class, and other pages use the same names.
    """
    nodes = parse_examples()
    # The class of each annotated variable, as in `results: lqhmm_sm.LQHMMResults = ...`.
    classes = {
        node.target.id: ast.unparse(node.annotation).removeprefix("lqhmm_sm.")
        for node in nodes
        if isinstance(node, ast.AnnAssign)
    }
    used_members = set()
    for node in nodes:
        if isinstance(node, ast.Attribute):
            receiver = ast.unparse(node.value).removeprefix("lqhmm_sm.")
            used_members.add((classes.get(receiver, receiver), node.attr))
    used_names = {name for _, name in used_members}
    class_counts = Counter(name for _, name in PUBLIC_MEMBERS)
    # A member whose name is unique may be used on any receiver.
    unused = [
        (class_name, name)
        for class_name, name in PUBLIC_MEMBERS.keys() - used_members
        if class_counts[name] > 1 or name not in used_names
    ]
    assert sorted(unused) == []
