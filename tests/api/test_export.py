import subprocess
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

from jaxtrs import minimize
from jaxtrs._jax.trees import split

pytestmark = pytest.mark.slow

pytest.importorskip("flatbuffers")


class Pair(NamedTuple):
    first: jax.Array
    second: jax.Array


export.register_namedtuple_serialization(Pair, serialized_name="tests.Pair")


def test_a_result_is_read_back_in_another_process(tmp_path):
    def fit(a):
        def f(x):
            return jnp.sum((x["w"] - a) ** 2), {"twice": 2 * x["w"], "note": "text"}

        return minimize(f, {"w": jnp.zeros(2), "n": 3}, has_aux=True, upper=2.0, history=True)

    exported = export.export(jax.jit(fit))(np.zeros(2))
    (tmp_path / "fit").write_bytes(exported.serialize())
    assert export.deserialize(exported.serialize()).out_tree == exported.out_tree
    code = (
        "import sys, jax, jaxtrs, numpy as np\n"
        "jax.config.update('jax_enable_x64', True)\n"
        "fit = jax.export.deserialize(bytearray(open(sys.argv[1], 'rb').read()))\n"
        "r = fit.call(np.array([1.0, 5.0]))\n"
        "print(r.success, r.x['w'].round(6), r.x['n'], r.aux['twice'].round(6), r.aux['note'])"
    )
    output = subprocess.check_output([sys.executable, "-c", code, tmp_path / "fit"], text=True)
    assert output.strip() == "True [1. 2.] 3 [2. 4.] text"


def test_a_registered_type_of_the_user_and_the_derivative():
    def fit(a):
        return minimize(lambda x: (x.first - a) ** 2 + (x.second - a**2) ** 2, Pair(0.0, 0.0))

    exported = export.export(jax.jit(fit))(3.0)
    assert export.deserialize(exported.serialize()).out_tree == exported.out_tree
    assert export.export(jax.jit(jax.grad(lambda a: fit(a).x.second)))(3.0).serialize()


def test_a_leaf_that_cannot_be_saved_is_named():
    with pytest.raises(TypeError, match="cannot serialise <built-in function abs>"):
        export.export(jax.jit(lambda: split((jnp.ones(1), abs))))().serialize()
