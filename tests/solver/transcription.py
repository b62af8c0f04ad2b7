"""The paper's Algorithm 1 and adaptive table in plain NumPy, with a stored point for every term.

It shares no code with the package. The terms are the samples, or blocks of them with weights `w`.
"""

import numpy as np

ALPHA, SIGMA = 0.999, 0.5


def two_loop(pairs, q):
    factors = []
    for s, y in reversed(pairs):
        factors.append(s @ q / (s @ y))
        q = q - factors[-1] * y
    s, y = pairs[-1]
    q = q * (s @ y) / (y @ y)
    for (s, y), factor in zip(pairs, reversed(factors), strict=True):
        q = q + (factor - y @ q / (s @ y)) * s
    return q


class Paper:
    """`g` is `strength ‖z‖₁`, and term `i` has the kernel `a[i]/4 ‖z‖⁴ + ½‖z‖²`."""

    def __init__(
        self, f, grad, w, a, strength, gamma, start, adaptive, memory=5, beta=0.5, q_max=5
    ):
        self.f, self.grad, self.w, self.a, self.strength = f, grad, w, a, strength
        self.gamma, self.adaptive, self.memory = np.array(gamma), adaptive, memory
        self.beta, self.q_max, self.terms = beta, q_max, range(len(w))
        self.pairs, self.pairs_gamma, self.fired = [], 0.0, set()
        self.z = self.first_step([start] * len(w))

    def h(self, i, z):
        return self.a[i] / 4 * (z @ z) ** 2 + z @ z / 2

    def dh(self, i, z):
        return (self.a[i] * (z @ z) + 1) * z

    def T(self, points):
        s = sum(
            self.dh(i, x) / self.gamma[i] - self.w[i] * self.grad(i, x)
            for i, x in enumerate(points)
        )
        p = np.sign(s) * np.maximum(abs(s) - self.strength, 0)
        roots = np.roots([(self.a / self.gamma).sum() * (p @ p), 0, (1 / self.gamma).sum(), -1])
        return p * roots[np.argmin(abs(roots.imag))].real

    def step_from(self, x):
        return self.T([x] * len(self.w))

    def p(self, i, y, x):
        return self.w[i] * (self.f(i, y) - self.f(i, x) - self.grad(i, x) @ (y - x))

    def D(self, i, y, x):
        return (self.h(i, y) - self.h(i, x) - self.dh(i, x) @ (y - x)) / self.gamma[i]

    def lyapunov(self, y, x):
        objective = sum(self.w[i] * self.f(i, y) for i in self.terms) + self.strength * abs(y).sum()
        return objective + sum(self.D(i, y, x) - self.p(i, y, x) for i in self.terms)

    def shrinks(self, test, y, points, alpha=1.0):
        """An adaptive test over `points`, a dict from terms to their points; 1e-13 is rounding."""
        if (
            not self.adaptive
            or sum(self.p(i, y, x) - alpha * self.D(i, y, x) for i, x in points.items()) <= 1e-13
        ):
            return False
        self.gamma[list(points)] *= SIGMA
        self.fired.add(test)
        return True

    def first_step(self, points):
        while self.shrinks("1.b", z := self.T(points), dict(enumerate(points)), ALPHA):
            pass
        return z

    def gamma_hat(self):
        return 1 / (1 / self.gamma).sum()

    def pairs_hold(self, other):
        return other / 1.2 < self.gamma_hat() < other * 1.2

    def direction(self, z, v):
        if not self.memory:
            return 0 * z
        if not self.pairs_hold(self.pairs_gamma):
            return v - z
        return two_loop(self.pairs, (v - z) / self.gamma_hat())

    def linesearch(self, z):
        while True:
            if self.shrinks("3.b", v := self.step_from(z), dict.fromkeys(self.terms, z)):
                continue
            d = self.direction(z, v)
            for q in range(self.q_max + 2):
                tau = self.beta**q if q <= self.q_max else 0
                u = tau * z + (1 - tau) * v + tau * d
                if self.shrinks("5.d", y := self.step_from(u), dict.fromkeys(self.terms, u)):
                    break
                if tau == 0 or self.lyapunov(y, u) <= self.lyapunov(v, z):
                    self.fired.add("backtrack" if q else "unit step")
                    return u, v

    def iterate(self, order):
        z = self.z
        u, v = self.linesearch(z)
        gamma_before, points = self.gamma_hat(), [u] * len(self.w)
        for i in order:
            while self.shrinks("9.b", x := self.T(points), {i: points[i]}):
                pass
            points[i] = x
        self.z = self.first_step(points)
        if not self.pairs_hold(self.pairs_gamma):
            self.pairs, self.pairs_gamma = [], 0.0
        s = self.z - z
        y = (self.z - self.step_from(self.z)) / self.gamma_hat() - (z - v) / gamma_before
        if self.memory and self.pairs_hold(gamma_before) and s @ y > 0:
            self.pairs = [*self.pairs, (s, y)][-self.memory :]
            self.pairs_gamma = self.pairs_gamma or self.gamma_hat()
        return self.z
