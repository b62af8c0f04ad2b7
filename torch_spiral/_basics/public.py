"""Gives public classes their public paths."""

import sys


def publish(module: str) -> None:
    """Make `module` the home of the classes in its `__all__`, so that pickles name no other."""
    members = vars(sys.modules[module])
    for name in members["__all__"]:
        if isinstance(members[name], type):
            members[name].__module__ = module
