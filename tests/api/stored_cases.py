"""Runs whose states are kept as files, and the four ways to write and read one.

To write the files of a release, run this script with that release installed:

    python tests/api/stored_cases.py FOLDER

Add `--self-scaled` or `--jacobians` for the files of format 3, and `--checking` or `--exact` for
format 4.
"""

import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import scipy.optimize

import jaxtrs
from jaxtrs.interop import optax as optax_adapter
from jaxtrs.interop import scipy as scipy_adapter
from jaxtrs.problems import rosenbrock

PAUSE = 25


def plain(**options):
    return jaxtrs.minimize(rosenbrock, jnp.zeros(6), **options)


def bounded(**options):
    def f(p):
        return rosenbrock(jnp.append(p["a"], p["b"])), {"sum": p["a"].sum()}

    start = {"a": jnp.zeros(5), "b": 0.0, "name": "passenger"}
    return jaxtrs.minimize(f, start, has_aux=True, lower=-1.0, upper=0.8, **options)


def one_pair_in_float32(**options):
    def f(x):
        return jnp.sum(jnp.arange(1, 41, dtype=x.dtype) * (x - 1) ** 2)

    return jaxtrs.minimize(f, jnp.zeros(40, jnp.float32), memory=1, **options)


def averaging(**options):
    def f(x):
        error = 0.01 * jnp.sin(1e9 * x.sum() * jnp.arange(1, 8))
        return x @ x + error[0], 2 * x + error[1:]

    return jaxtrs.minimize(f, jnp.ones(6), jac=True, noise=0.01, **options)


CASES = {plain: PAUSE, bounded: 12, one_pair_in_float32: PAUSE, averaging: 100}


def ss_lbfgs(**options):
    return bounded(hessian="ss-lbfgs", memory=4, **options)


def ssbroyden(**options):
    return bounded(hessian="ssbroyden", **options)


SELF_SCALED_CASES = {ss_lbfgs: 12, ssbroyden: 12}


def fit(**options):
    def residuals(x):
        return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x])

    return jaxtrs.least_squares(residuals, -jnp.ones(3), **options)


def constrained(**options):
    ball = jaxtrs.Constraint(lambda x: x @ x, upper=1)
    return jaxtrs.minimize(rosenbrock, -jnp.ones(2), constraints=ball, **options)


JACOBIAN_CASES = {fit: 3, constrained: 5}


CHECKING_CASES = (plain, ssbroyden, constrained)


def exact(**options):
    return bounded(hessian="exact", covariance=True, **options)


def exact_by_products(**options):
    def f(x):
        return jnp.sum(jnp.cosh(x - 1)) + jnp.sum(jnp.diff(x) ** 2)

    return jaxtrs.minimize(f, jnp.linspace(-3, 3, 130), hessian="exact", memory=2, **options)


EXACT_CASES = {exact: 4, exact_by_products: 3}


def write_while_checking(folder):
    """Pause each run just before its last probe."""
    for case in CHECKING_CASES:
        result, stem = case(maxiter=int(case().nit) - 1), folder / case.__name__
        np.savez(f"{stem}.npz", *jax.tree.leaves(result.state))
        Path(f"{stem}.result.pickle").write_bytes(pickle.dumps(result))


def write(stem, state):
    np.savez(f"{stem}.npz", *jax.tree.leaves(state))
    eqx.tree_serialise_leaves(f"{stem}.eqx", state)
    with tempfile.TemporaryDirectory() as folder:
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(f"{folder}/state", state)
        shutil.make_archive(f"{stem}.orbax", "zip", f"{folder}/state")


def read_npz(stem, like):
    with np.load(f"{stem}.npz") as saved:
        return jax.tree.unflatten(jax.tree.structure(like), list(saved.values()))


def read_equinox(stem, like):
    return eqx.tree_deserialise_leaves(f"{stem}.eqx", like)


def read_orbax(stem, like):
    with tempfile.TemporaryDirectory() as folder, ocp.StandardCheckpointer() as checkpointer:
        shutil.unpack_archive(f"{stem}.orbax.zip", folder)
        return checkpointer.restore(folder, like)


def read_pickle(stem, like):
    return pickle.loads(Path(f"{stem}.result.pickle").read_bytes()).state


def solver_states(solver, x0):
    evaluate = jax.value_and_grad(rosenbrock)
    state = solver.init(x0, *evaluate(x0))
    while True:
        yield state
        state = solver.tell(state, *evaluate(solver.ask(state)))


def optax_updates(x, state, count):
    optimizer = optax_adapter.trust_lbfgs()
    state = optimizer.init(x) if state is None else state
    for _ in range(count):
        value, grad = jax.value_and_grad(rosenbrock)(x)
        step, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        x = optax.apply_updates(x, step)
    return x, state


def other_objects():
    solver = jaxtrs.Solver(lower=-1.0, upper=0.8)
    states = solver_states(solver, jnp.full(6, 2.0))
    waiting, *_, running = (next(states) for _ in range(9))
    pairs = jaxtrs.subproblem.from_pairs(jnp.eye(3)[:, :2], 2 * jnp.eye(3)[:, :2])
    fit = scipy.optimize.minimize(scipy.optimize.rosen, [0, 0], method=scipy_adapter.trust_lbfgs)
    return {
        "solver": (solver, [(state, solver.ask(state)) for state in (waiting, running)]),
        "optax": optax_updates(jnp.zeros(6), None, 10),
        "scipy": (fit, fit.hess_inv.todense()),
        "subproblem": (pairs, jaxtrs.subproblem.mil(pairs, jnp.ones(3), 0.5)),
        "history": plain(maxiter=5, history=True).history,
    }


def shown(result):
    """What a result and its state show, to compare with after reading them back."""
    names = ("S", "Z", "A", "B", "C", "u", "alpha", "radius", "scale")
    held = {name: getattr(result.state, name) for name in names if hasattr(result.state, name)}
    return {"hess_inv": result.hess_inv.todense(), **held}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = Path(sys.argv[1]).resolve()
    if sys.argv[-1] == "--checking":
        sys.exit(write_while_checking(folder))
    if sys.argv[-1] == "--exact":
        for case, steps in EXACT_CASES.items():
            result, stem = case(maxiter=steps), folder / case.__name__
            np.savez(f"{stem}.npz", *jax.tree.leaves(result.state))
            Path(f"{stem}.result.pickle").write_bytes(pickle.dumps(result))
        sys.exit()
    chosen = {"--self-scaled": SELF_SCALED_CASES, "--jacobians": JACOBIAN_CASES}.get(sys.argv[-1])
    for case, steps in (chosen or CASES).items():
        result, stem = case(maxiter=steps), folder / case.__name__
        write(stem, result.state)
        Path(f"{stem}.result.pickle").write_bytes(pickle.dumps(result))
        following = case(maxiter=1, state=result.state, history=True).history.fun
        np.savez(f"{stem}.expected.npz", following=following, **shown(result))
    if not chosen:
        (folder / "others.pickle").write_bytes(pickle.dumps(other_objects()))
