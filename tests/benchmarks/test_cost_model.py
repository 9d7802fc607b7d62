"""The formulas, against algorithms that are really run, on arithmetic that counts itself."""

import numpy as np
import pytest
import scipy.linalg

from benchmarks import cost_model
from tests import oracles

SIZES = [(7, 1), (12, 3), (40, 5)]


class Meter:
    """Linear algebra that charges for each operation by the shapes of its operands."""

    def __init__(self):
        self.flops = 0

    def times(self, a, b):
        self.flops += 2 * a.size * (b.size // len(b))
        return a @ b

    def axpy(self, a, x, y):
        self.flops += 2 * x.size
        return a * x + y

    def back(self, triangle, right, lower):
        self.flops += len(triangle) * right.size
        return scipy.linalg.solve_triangular(triangle, right, lower=lower)

    def cholesky(self, matrix):
        self.flops += len(matrix) ** 3 / 3
        return np.linalg.cholesky(matrix)

    def lu(self, matrix):
        self.flops += 2 * len(matrix) ** 3 / 3
        order, L, U = scipy.linalg.lu(matrix, p_indices=True)
        return lambda right: self.back(U, self.back(L, right[np.argsort(order)], True), False)


class Case:
    """A subproblem whose step is on the boundary, with H = αI − V W Vᵀ."""

    def __init__(self, n, count):
        rng = np.random.default_rng(n)
        curvature = oracles.positive_definite(rng, n, 10)
        pairs = [(s, curvature @ s) for s in rng.normal(size=(count, n))]
        S, Z = np.transpose(pairs, (1, 2, 0))
        B, self.V, self.g = S.T @ Z, np.hstack([S, Z]), rng.normal(size=n)
        self.alpha = Z[:, -1] @ Z[:, -1] / B[-1, -1]
        L = np.tril(B, -1) / self.alpha
        self.W_inverse = np.block([[S.T @ S / self.alpha, L], [L.T, -np.diag(np.diag(B))]])
        self.H = oracles.bfgs(pairs)
        self.newton_step = -np.linalg.solve(self.H, self.g)
        self.radius = np.linalg.norm(self.newton_step) / 3

    def check(self, step, k):
        boundary_step = oracles.trust_region_step(self.H, self.g, self.radius)[0]
        assert oracles.relative_error(step, boundary_step if k else self.newton_step) < 1e-6


def factorised_step(meter, case, shift):
    G = meter.cholesky(case.H + shift * np.eye(len(case.H)))
    s = -meter.back(G.T, meter.back(G, case.g, True), False)
    return G, s, np.sqrt(meter.times(s, s))


def run_dense_hessian(meter, case):
    correction = meter.times(case.V, meter.lu(case.W_inverse)(case.V.T))
    assert oracles.relative_error(case.alpha * np.eye(len(case.V)) - correction, case.H) < 1e-10


def run_dnr(meter, case, k):
    shift = 0
    G, s, length = factorised_step(meter, case, shift)
    for _ in range(k):
        w = meter.back(G, s, True)
        shift += (length / case.radius - 1) * length**2 / meter.times(w, w)
        G, s, length = factorised_step(meter, case, shift)
    case.check(s, k)


def run_diq(meter, case, k):
    _, s, length = factorised_step(meter, case, 0)
    shift, ends = np.linalg.norm(case.g) / case.radius, {False: (0, length)}
    for _ in range(k):
        _, s, length = factorised_step(meter, case, shift)
        ends[bool(length < case.radius)] = shift, length
        (low, r_low), (high, r_high) = ends[False], ends[True]
        shift = low + (high - low) * (1 / case.radius - 1 / r_low) / (1 / r_high - 1 / r_low)
    case.check(s, k)


def run_mil(meter, case, k):
    P, u = case.V.T @ case.V, case.V.T @ case.g  # the update has paid for these
    gamma, gg = case.alpha, meter.times(case.g, case.g)
    for tries in range(k + 1):
        solve = meter.lu(meter.axpy(gamma, case.W_inverse, -P))
        v = solve(u)
        Vt = meter.axpy(1, meter.times(P, v), u)
        tt = gg + meter.times(u, v) + meter.times(v, Vt)
        if tries < k:
            stiffness = gamma * tt / (tt + meter.times(Vt, solve(Vt)))
            gamma += (np.sqrt(tt) / gamma / case.radius - 1) * stiffness
    case.check(-meter.axpy(1, meter.times(case.V, v), case.g) / gamma, k)


def run_update(meter, case):
    s, u = case.newton_step, case.V.T @ case.g
    Vs, g = case.V.T @ s, np.cos(case.g)  # the subproblem has paid for Vᵀs
    z, u_new = meter.axpy(-1, case.g, g), meter.times(case.V.T, g)
    ss, sz, zz, sg, zg = (meter.times(a, b) for a, b in [(s, s), (s, z), (z, z), (s, g), (z, g)])
    rows = [[*Vs, ss, sz], [*meter.axpy(-1, u, u_new), sz, zz], [*u_new, sg, zg]]
    expected = np.stack([s, z, g]) @ np.column_stack([case.V, s, z])
    assert oracles.relative_error(rows, expected) < 1e-12


def flops(run, *arguments):
    meter = Meter()
    run(meter, *arguments)
    return meter.flops


@pytest.mark.parametrize("k", [0, 7, 8])
@pytest.mark.parametrize(("n", "count"), SIZES)
def test_each_formula_matches_a_counted_run(n, count, k):
    case, m = Case(n, count), 2 * count
    forming, updating = flops(run_dense_hessian, case), flops(run_update, case)
    small = flops(run_mil, case, k)
    assert cost_model.dense_hessian(n, m) == pytest.approx(forming, rel=1e-12)
    assert cost_model.update(n, m) == pytest.approx(updating, rel=1e-12)
    assert cost_model.mil(n, m, k) == pytest.approx(small, rel=1e-12)
    for name, run in {"dnr": run_dnr, "diq": run_diq}.items():
        dense = flops(run, case, k)
        assert getattr(cost_model, name)(n, k) == pytest.approx(dense, rel=1e-12)
        ratio = (forming + dense) / (updating + small)
        assert cost_model.beta(n, m, k, name) == pytest.approx(ratio, rel=1e-12)


@pytest.mark.parametrize("k", [0, 3])
def test_beta_grows_like_n_squared_over_m(k):
    n, m = 1e12, 1e3
    assert cost_model.beta(n, m, k) == pytest.approx((k + 1) * n**2 / (12 * m), rel=0.01)
