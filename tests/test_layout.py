"""The rules of the source's layout."""

import ast
import graphlib

import pytest
import torch

from studies.files import ROOT
from torchstrat import finance as fi
from torchstrat.finance.market.own_code import is_own_code

SOURCES = sorted((ROOT / "torchstrat").rglob("*.py"))
# Each may import only itself and what comes in an earlier tuple.
LAYERS = [
    ("runtime",),
    ("estimate",),
    ("adjustment",),
    ("sampling", "monitoring"),
    ("learning", "inputs"),
    ("estimators",),
    ("integration",),
    ("finance.market",),
    ("finance.numerics",),
    ("finance.schemes",),
    ("finance.dupire",),
    ("finance.models", "finance.options"),
    ("finance.simulation",),
    ("finance.exercise", "finance.pde"),
    ("finance.engines",),
    ("finance.plan", "finance.payoff"),
    ("finance.controls",),
    ("finance.running",),
    ("finance.risk",),
    ("finance.batch",),
    ("finance.pricing",),
    ("finance.implied",),
    ("finance.calibration",),
]


def layer_of(module):
    name = module.removeprefix("torchstrat.") + "."
    found = ((i, x) for i, row in enumerate(LAYERS) for x in row if name.startswith(x + "."))
    return next(found, None)


def nodes(path, kind):
    return [x for x in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if isinstance(x, kind)]


def test_imports_point_one_way():
    for path in (path for path in SOURCES if path.name != "__init__.py"):
        rank, own = layer_of(".".join(path.relative_to(ROOT).with_suffix("").parts))
        modules = [x.module for x in nodes(path, ast.ImportFrom)]
        modules += [alias.name for x in nodes(path, ast.Import) for alias in x.names]
        for module in (x for x in modules if x.startswith("torchstrat")):
            theirs = layer_of(module)
            assert theirs and (theirs[0] < rank or theirs[1] == own), f"{path} imports {module}"


@pytest.mark.parametrize("folder", ["engines", "risk"])
def test_no_engine_names_a_model_or_an_option(folder):
    kinds = (getattr(fi, name) for name in fi.__all__)
    concrete = {
        x.__name__ for x in kinds if isinstance(x, type) and issubclass(x, fi.Model | fi.Option)
    }
    assert {"Heston", "Asian"} < concrete
    for path in (ROOT / "torchstrat/finance" / folder).glob("*.py"):
        names = {x.id for x in nodes(path, ast.Name)} | {x.name for x in nodes(path, ast.alias)}
        assert not names & concrete - {"Model", "Option", "Process"}, path


def test_few_private_names_of_others_are_used():
    def is_own(owner):
        return ast.unparse(owner) in ("self", "cls", "super()")

    tuples = {"_replace", "_asdict", "_fields", "_make"}  # public, though they look otherwise
    uses = [
        f"{path.name}:{x.lineno}"
        for path in SOURCES
        for x in nodes(path, ast.Attribute)
        if x.attr.startswith("_") and not x.attr.startswith("__")
        if x.attr not in tuples and not is_own(x.value)
    ]
    assert len(uses) <= 15, uses


def test_no_public_model_or_option_passes_for_a_users_code():
    kinds = [x for x in (getattr(fi, name) for name in fi.__all__) if isinstance(x, type)]
    modules = [x for x in kinds if issubclass(x, fi.Model | fi.Option)]
    blanks = [x.__new__(x) for x in modules]
    for blank in blanks:
        torch.nn.Module.__init__(blank)
    assert blanks and not any(map(is_own_code, blanks))


def test_no_modules_import_each_other_in_a_cycle():
    def name(path):
        return ".".join(path.relative_to(ROOT).with_suffix("").parts)

    imports = {name(path): {x.module for x in nodes(path, ast.ImportFrom)} for path in SOURCES}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) >= len(SOURCES)
