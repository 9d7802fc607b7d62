"""The paper's cost model: the flops in one iteration of each algorithm, and their ratio β.

    n  the number of unknowns
    m  the number of stored vectors, twice the number of pairs
    k  how many positive values of λ are tried: none for a step inside the trust region

A dot product or axpy of length n costs 2n, an m × n matrix times a vector 2mn, a matrix product
2mnr, a triangular solve n², a Cholesky factorisation n³/3, and an LU factorisation twice that.
Scalings, shifts of a diagonal and the objective itself are left out.
"""


def dense_hessian(n: float, m: float) -> float:
    """Algorithm 1: factorise W⁻¹, solve for the n columns of Vᵀ, and multiply by V."""
    return 2 * m**3 / 3 + 2 * m**2 * n + 2 * m * n**2


def dnr(n: float, k: int) -> float:
    """Algorithm 2: as DIQ, with a third triangular solve and its norm for each Newton step."""
    return diq(n, k) + k * (n**2 + 2 * n)


def diq(n: float, k: int) -> float:
    """Algorithm 3: at each λ, a Cholesky factorisation, two triangular solves and ‖s‖."""
    return (k + 1) * (n**3 / 3 + 2 * n**2 + 2 * n)


def update(n: float, m: float) -> float:
    """Algorithm 4: Vᵀg₊, Vᵀz as a difference, z itself, and five dot products of s, z and g₊."""
    return 2 * m * n + 2 * m + 12 * n


def mil(n: float, m: float, k: int) -> float:
    """Algorithm 5: gᵀg, the search for λ in m unknowns, and then g + Vv."""
    length = 2 * m**3 / 3 + 6 * m**2 + 6 * m  # form and factorise D, solve for v, find ‖s‖
    newton = 2 * m**2 + 2 * m
    return 2 * m * n + 4 * n + (k + 1) * length + k * newton


def beta(n: float, m: float, k: int, dense: str = "dnr") -> float:
    """The cost of an iteration with the solver `dense`, over that of one with MIL."""
    solve = {"dnr": dnr, "diq": diq}[dense]
    return (dense_hessian(n, m) + solve(n, k)) / (update(n, m) + mil(n, m, k))
