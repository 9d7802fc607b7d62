"""Solves over several devices, in a process of its own because they are fixed at start-up."""

import json
import math
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxtrs

N = 8192


def objective(tree):
    leaves = jax.tree.leaves(tree)
    mean = sum(jnp.mean(leaf) for leaf in leaves)
    return mean**2 + sum(jnp.sum(jnp.cosh(leaf - 1) + leaf**4 / 4) for leaf in leaves)


def report(axis_type, specs, **options):
    mesh = jax.make_mesh((jax.device_count(),), ("i",), (axis_type,))
    rng = np.random.default_rng(0)
    shapes = {"vector": (N,), "matrix": (2, N), "scalar": ()}
    plain = {name: np.asarray(rng.normal(size=shapes[name])) for name in specs}
    x0 = {
        name: jax.make_array_from_callback(a.shape, NamedSharding(mesh, specs[name]), a.__getitem__)
        for name, a in plain.items()
    }
    with jax.set_mesh(mesh):
        solve = jax.jit(lambda x: jaxtrs.minimize(objective, x, gtol=1e-8, **options))
        compiled = solve.lower(x0).compile()
        result = compiled(x0)
    collectives = re.findall(
        r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute)", compiled.as_text()
    )
    dimensions = re.findall(r"\w\[([\d,]*)\]", " ".join(collectives))
    large = [leaf for leaf in jax.tree.leaves(result) if leaf.size >= N]
    return {
        "success": bool(result.success),
        "x": float(result.x["vector"].addressable_data(0)[-1]),
        "largest message": max(math.prod(map(int, filter(None, d.split(",")))) for d in dimensions),
        "large arrays": len(large),
        "replicated": sum(leaf.is_fully_replicated for leaf in large),
    }


if __name__ == "__main__":
    case, *process = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if process else 4)
    if process:
        address, rank = process
        jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    array = {"vector": P("i")}
    tree = {**array, "matrix": P(None, "i"), "scalar": P()}
    cases = {
        "array": lambda: report(AxisType.Auto, array),
        "tree": lambda: report(AxisType.Auto, tree),
        "explicit": lambda: report(AxisType.Explicit, tree),
        "bounded": lambda: report(AxisType.Explicit, array, lower=-1.0, upper=2.0),
    }
    print(json.dumps(cases[case]()))
