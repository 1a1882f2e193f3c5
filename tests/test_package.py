"""The public interface and the layers."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pmor_control as pmor
from pmor_control.analysis.compare import Comparison
from pmor_control.analysis.explore import Explorer
from pmor_control.analysis.nonlinear import NonlinearComparison
from pmor_control.families.linear import LinearFamily
from pmor_control.families.measured import MeasuredFamily
from pmor_control.families.nonlinear import NonlinearFamily
from pmor_control.preservation.certificate import Certificate

TESTS = Path(__file__).parent
EXPORTED = {name: getattr(pmor, name) for name in pmor.__all__ if name != "examples"} | {
    f"examples.{name}": getattr(pmor.examples, name) for name in pmor.examples.__all__
}
RETURNED = [
    Certificate,
    Comparison,
    Explorer,
    LinearFamily,
    MeasuredFamily,
    NonlinearComparison,
    NonlinearFamily,
]
LAYERS = [
    "errors arrays records migrations archive parallel parameters linalg",
    "functions plants generator nonlinear_generator",
    "experiments",
    "moments",
    "preservation",
    "following",
    "families",
    "reducers storage",
    "analysis examples __init__ __main__",
]


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


def made_by_users(value):
    return not (inspect.isclass(value) and value.__name__.startswith(("Reduction", "Reduced")))


def interface():
    for name, value in EXPORTED.items():
        yield name + signature(value) if made_by_users(value) else name
    for cls in [*filter(inspect.isclass, EXPORTED.values()), *RETURNED]:
        own = [base for base in cls.__mro__ if base.__module__.startswith("pmor_control")]
        names = {n for base in own for n in (*vars(base), *inspect.get_annotations(base))}
        for name in sorted(n for n in names if not n.startswith("_")):
            member = getattr(cls, name, None)
            yield f"{cls.__name__}.{name}{signature(member) if inspect.isroutine(member) and callable(member) else ''}"


def pinned(name):
    return (TESTS / "fixtures" / name).read_text().splitlines()


def test_the_interface_is_pinned():
    released = pinned("interface.txt")
    assert [line for line in interface() if line not in released] == pinned("interface_added.txt")


def test_every_released_call_still_works():
    def parts(line):
        name, _, arguments = line.removesuffix(")").partition("(")
        positional, _, keywords = f"{arguments},".partition("*,")
        return name, re.findall(r"[^, ]+", positional), re.findall(r"[^, ]+", keywords)

    now = {name: rest for name, *rest in map(parts, interface())}
    for name, positional, keywords in map(parts, pinned("interface.txt")):
        assert len(now[name][0]) >= len(positional) and set(keywords) <= set(now[name][1])
        assert all(
            new.split("=")[0] == old or new == old
            for old, new in zip(positional, now[name][0], strict=False)
        )
        added = now[name][0][len(positional) :] + [k for k in now[name][1] if k not in keywords]
        assert all("=" in argument for argument in added)


def test_every_name_and_argument_is_documented():
    reference = (TESTS.parent / "docs" / "reference.md").read_text("utf-8")
    for name, value in EXPORTED.items():
        assert name.startswith("examples.") or f"`{name}" in reference
        for argument in inspect.signature(value).parameters if made_by_users(value) else ():
            assert re.search(rf"\b{argument}\b", value.__doc__), (name, argument)


def test_imports_go_one_way():
    level = {name: k for k, layer in enumerate(LAYERS) for name in layer.split()}
    root = Path(pmor.__file__).parent
    for file in root.rglob("*.py"):
        parts = file.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                assert level[node.module.split(".")[0]] <= level[parts[0]], (file, node.module)


def test_importing_loads_nothing_heavy_or_optional():
    script = "import sys, pmor_control; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"picos", "dask", "h5py", "openpyxl", "pymor", "joblib", "tqdm"} & {*loaded}
