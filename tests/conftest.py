import importlib.util

import pytest
import torch

# They need the packages that `./run clients` installs.
collect_ignore = [] if importlib.util.find_spec("deepxde") else ["clients"]


def pytest_addoption(parser):
    parser.addoption(
        "--device", default="cpu", help="for tests/devices: cpu, cuda, mps, simulated and so on"
    )


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    torch.set_num_threads(1)  # the problems are tiny


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)


@pytest.fixture(scope="session")
def device(request):
    if (name := request.config.getoption("--device")) == "simulated":
        from .devices import simulated

        simulated.install()
    return name
