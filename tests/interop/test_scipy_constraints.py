import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import (
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
)

from jaxtrs.interop.scipy import trust_lbfgs

FORMS = {
    "dictionaries": [
        {"type": "ineq", "fun": lambda x, r: r - x @ x, "jac": lambda x, r: -2 * x, "args": (1,)},
        {"type": "eq", "fun": lambda x: x[0] - 2 * x[2] - 0.5},
    ],
    "classes": [
        NonlinearConstraint(lambda x: -x @ x, -1, 5),
        LinearConstraint(scipy.sparse.csr_array([[1, 0, -2]]), 0.5, 0.5),
    ],
}
BOUNDS = [(0, None)] * 3


@pytest.mark.parametrize("jac", [None, rosen_der])
@pytest.mark.parametrize("form", FORMS)
def test_replaces_slsqp(form, jac):
    def solve(method, constraints, **options):
        return minimize(
            rosen, [2, 0, 1], method=method, bounds=BOUNDS, constraints=constraints, **options
        )

    ours = solve(trust_lbfgs, FORMS[form], jac=jac)
    theirs = solve("SLSQP", FORMS["dictionaries"], jac=rosen_der, tol=1e-14)
    assert ours.success and ours.maxcv < 1e-10
    assert_allclose(ours.x, theirs.x, atol=1e-6)
    assert_allclose(ours.multipliers, theirs.multipliers, 1e-3)


def test_an_infeasible_problem_says_so():
    rows = LinearConstraint(np.ones((2, 3)), [2, -np.inf], [np.inf, 1], keep_feasible=True)
    with pytest.warns(OptimizeWarning, match="keep_feasible"):
        result = minimize(rosen, np.ones(3), method=trust_lbfgs, bounds=BOUNDS, constraints=rows)
    assert result.status == 2 and "could not be met" in result.message
    assert result.maxcv == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize(
    "constraint, error, text",
    [
        ({"type": "le", "fun": sum}, ValueError, '"eq" or "ineq"'),
        ([sum], TypeError, "dictionaries"),
        ({"type": "eq", "fun": sum, "jac": lambda x: x[:2]}, ValueError, "has shape"),
        (NonlinearConstraint(sum, 1, 0), ValueError, "can never be met"),
    ],
)
def test_bad_constraints_are_refused(constraint, error, text):
    with pytest.raises(error, match=text):
        minimize(rosen, np.ones(3), method=trust_lbfgs, constraints=constraint)
