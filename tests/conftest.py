import gc
import importlib.util
import types

import pytest
import torch

# They need the packages that `./run clients` installs.
collect_ignore = [] if importlib.util.find_spec("deepxde") else ["clients"]
# They start processes or trainers of their own, on the CPU, or test no optimizer. The habits need
# parts of torch, such as lazy tensors, that the simulated device lacks.
ON_THE_CPU = {"clients", "lightning", "stored", "test_examples", "test_package", "test_ranks"}
ON_THE_CPU |= {"habits", "hosts"}


def pytest_ignore_collect(collection_path, config):
    elsewhere = config.getoption("--device") != "cpu"
    return (elsewhere and collection_path.stem in ON_THE_CPU) or None


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="cpu, cuda, mps, simulated and so on")


def pytest_configure(config):
    config.addinivalue_line("markers", "cpu(reason): it is skipped on any other --device")
    if (name := config.getoption("--device")) == "cpu":
        return
    if name == "simulated":
        from .devices import simulated

        simulated.install()
    torch.set_default_device(name)
    # For NumPy's assertions and the outside solvers. The package itself has no such help.
    on_the_cpu = torch.Tensor.__array__
    torch.Tensor.__array__ = lambda self, dtype=None: on_the_cpu(self.cpu(), dtype)


def pytest_collection_finish():
    gc.freeze()  # or each collection of garbage would walk through all that has been imported


def pytest_runtest_setup(item):
    if item.config.getoption("--device") == "cpu":
        return
    if mark := item.get_closest_marker("cpu"):
        pytest.skip(*mark.args)
    if "workers" in item.name:
        pytest.skip("workers make CPU tensors")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        return (yield)
    except TypeError as error:
        # Except where the point is that float32 needs none.
        lacks = "MPS" in str(error) and "float64" in str(error)
        if lacks and item.path.parent.name != "devices":
            pytest.skip("MPS has no float64")
        raise


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    torch.set_num_threads(1)  # the problems are tiny


@pytest.fixture
def clock(monkeypatch):
    """A clock for `max_seconds` that moves only by `advance`."""
    own = types.SimpleNamespace(now=0.0)
    own.monotonic, own.advance = lambda: own.now, lambda by: setattr(own, "now", own.now + by)
    for module in ("_run.solve", "_replay.shard"):
        monkeypatch.setattr(f"torch_spiral.{module}.time", own)
    return own


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)


@pytest.fixture(scope="session")
def device(request):
    return request.config.getoption("--device")
