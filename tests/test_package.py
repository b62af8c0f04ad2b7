"""The package as users get it: the wheel, the manual, and the shape of the code."""

import ast
import collections
import graphlib
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torch_spiral
from torch_spiral import compat, directions, kernels, lightning, prox

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
FOR_CLIENTS = ("trainer.md", "fsdp2.md")  # their code needs other packages, or `torchrun`
PUBLIC = torch_spiral, compat, directions, kernels, lightning, prox
USER_SCRIPT = """
import sys, torch, torch_spiral as s
assert s.__file__.startswith(sys.argv[1])
print({"numba", "lightning", "matplotlib", "scipy"} & set(sys.modules))
sys.modules["numba"] = None  # as if it were not installed
w = torch.zeros(2, requires_grad=True)
problem = s.LinearModel(torch.eye(2), torch.tensor([3.0, 0.5]), w, loss="squared")
s.SPIRAL([w], problem, regularizer=s.prox.L1(0.5), sweep="cyclic").solve(progress=False)
print(w.detach().round(decimals=4).tolist())
"""


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
def test_the_wheel_runs_outside_the_checkout_and_imports_no_extra(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build")
    )
    pip, offline = [sys.executable, "-m", "pip", "--quiet"], ["--no-deps", "--no-index"]
    subprocess.run(
        [*pip, "wheel", *offline, "--no-build-isolation", "-w", tmp_path, source], check=True
    )
    subprocess.run(
        [*pip, "install", *offline, "--target", site, *tmp_path.glob("*.whl")], check=True
    )
    assert {path.name.partition("-")[0] for path in site.iterdir()} == {"torch_spiral"}
    assert (site / "torch_spiral" / "py.typed").exists()
    environment = {**os.environ, "PYTHONPATH": str(site)}
    output = subprocess.check_output(
        [sys.executable, "-c", USER_SCRIPT, site], cwd=tmp_path, env=environment, text=True
    )
    assert output.splitlines() == ["set()", "[2.0, 0.0]"]


@pytest.mark.filterwarnings("ignore", "error::torch_spiral.ConvergenceWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs_and_its_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for block in code_of(page) if page.name not in FOR_CLIENTS else ():
        exec(compile(block, page.name, "exec"), names)
    for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", text):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_every_public_name_has_its_own_docstring(module):
    for name in module.__all__:
        item = getattr(module, name)
        assert vars(item)["__doc__"] if inspect.isclass(item) else item.__doc__, name


def test_the_reference_and_the_citation_keep_up_with_the_package():
    listed = re.findall(r"automodule:: (\S+)", (ROOT / "docs/reference.md").read_text("utf-8"))
    assert sorted(listed) == sorted(module.__name__ for module in PUBLIC)
    assert f"\nversion: {torch_spiral.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


# From the bottom up. A layer imports from itself and from those below it.
LAYERS = [
    "_basics",
    "prox",
    "_step",
    "_legacy.format_4",
    "_spiralw",
    "kernels",
    "_core",
    "directions",
    "_solver",
    "_data",
    "_replay",
    "_legacy",
    "_linear",
    "_run",
    "_constraints",
    "_optimizer",
    "compat",
    "lightning",
    "__init__",
]
PACKAGE = ROOT / "torch_spiral"
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def nodes(kind):
    return ((name, n) for name, tree in SOURCES.items() for n in ast.walk(tree) if type(n) is kind)


def layer(module):
    return next(i for i, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}."))


def test_imports_run_one_way():
    for module, node in nodes(ast.ImportFrom):
        for alias in node.names if node.level else ():
            parts = [*module.split(".")[: -node.level], *filter(None, [node.module]), alias.name]
            assert layer(".".join(parts)) <= layer(module), (module, alias.name)


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside a function aside. Those for type checking count."""
    imports = collections.defaultdict(set)
    for module, node in nodes(ast.ImportFrom):
        for alias in node.names if node.level and node.col_offset <= 4 else ():
            package = [*module.split(".")[: -node.level], *filter(None, [node.module])]
            imports[module] |= {".".join(package), ".".join([*package, alias.name])}
    graphlib.TopologicalSorter(imports).prepare()


def test_the_solver_uses_the_step_by_its_public_names_alone():
    for module, node in nodes(ast.ImportFrom):
        if module.startswith(("_solver.", "_run.", "_core.")) and node.level:
            assert not (node.module or "").startswith("_step."), module


def test_objects_keep_out_of_each_others_private_names():
    reads = {
        (module, node.attr)
        for module, node in nodes(ast.Attribute)
        if re.fullmatch(r"_[a-z]\w*", node.attr)
        and ast.unparse(node.value) not in ("self", "super()")
    }
    # Each is the one way into a public class, whose other members would be promises to users.
    doors = {
        ("_optimizer", "_run"),
        ("_spiralw.optimizer", "_added"),
        ("_linear.model", "_problem"),
        ("prox._adapter", "_structure"),
        ("_core.geometry", "_polynomial"),
        ("kernels", "_polynomial"),
    }
    of_other_packages = {
        "_foreach_copy_",
        *(f"_foreach_{name}" for name in ("add", "add_", "sub_", "mul_", "div", "div_")),
        "_fused_adamw_",
        "_fused_sgd_",
        "_foreach_norm",
        "_disable_dynamo",
        "_values",
        "_local_tensor",
        "_spec",
        "_is_view",
        "_opt_called",
        "_make",
        "_replace",
        "_asdict",
        "_fields",
        "_version",
        "_saved_self",
        "_saved_self_sym_sizes",
        "_saved_other",
        "_saved_target",
        "_saved_total_weight",
        "_saved_weight",
        "_skip_backward",
        "_monitor_candidates",
        "_save_last_checkpoint",
        "_save_topk_checkpoint",
        "_should_skip_saving_checkpoint",
        "_functorch",
        "_dynamo",
        "_defaults",
        "_on_before_batch_transfer",
    }
    assert {read for read in reads if read[1] not in of_other_packages} == doors
    assert len(list(PACKAGE.glob("_[a-z]*.py"))) <= 5


def test_no_code_tests_for_the_type_of_a_regularizer_kernel_or_direction():
    swapped = {*prox.__all__, *kernels.__all__, *directions.__all__, "_Polynomial"}
    for module, node in nodes(ast.Call):
        if ast.unparse(node.func) in ("isinstance", "issubclass") and module != "_run.options":
            assert not swapped & set(re.findall(r"\w+", ast.unparse(node.args[1]))), module
