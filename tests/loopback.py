"""The network interface that keeps the ranks of a test on this machine."""

import socket


def interface():
    return next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
