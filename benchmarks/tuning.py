"""The search for a peer's best rate, and the store that keeps its runs from being repeated."""

import importlib.metadata
import json
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

STORE = Path(sys.prefix) / f"peers-torch-{importlib.metadata.version('torch')}"


def remembered(key: str, run: Callable[[], Any]) -> Any:
    """What `run` gave when `key` was first asked for. It serves peers' losses, never seconds."""
    if not (file := STORE / f"{key}.json").exists():
        STORE.mkdir(exist_ok=True)
        file.write_text(json.dumps(run()))
    return json.loads(file.read_text())


def search_rate(loss: Callable[[float], float], first: float) -> float:
    """The power of √10 that beats both of its neighbours. A loss that is not finite loses."""

    def value(power: int) -> float:
        return found if math.isfinite(found := loss(10 ** (power / 2))) else math.inf

    power = round(2 * math.log10(first))
    while (best := min((power, power - 1, power + 1), key=value)) != power:
        power = best
    return 10 ** (power / 2)
