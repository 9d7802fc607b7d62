"""Fit softmax regression to scikit-learn's handwritten digits, and check it against their fit.

    python examples/digits.py

The exit status is 1 unless the solve succeeds and the two losses agree to 1e-7, relatively.
"""

import sys

import jax
import jax.numpy as jnp
from jax import Array
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

import jaxtrs

AGREEMENT = 1e-7

Params = dict[str, Array]


def logits(params: Params, images: Array) -> Array:
    return images @ params["weights"] + params["bias"][None]


def loss(params: Params, images: Array, labels: Array) -> Array:
    """The summed cross-entropy plus ½‖weights‖², which is scikit-learn's default objective."""
    log_probabilities = jax.nn.log_softmax(logits(params, images))
    cross_entropy = -jnp.take_along_axis(log_probabilities, labels[:, None], axis=1).sum()
    return cross_entropy + jnp.sum(params["weights"] ** 2) / 2


@jax.jit
def fit(images: Array, labels: Array) -> jaxtrs.Result:
    start = {"weights": jnp.zeros((images.shape[1], 10)), "bias": jnp.zeros(10)}
    # This model needs a third of the default's evaluations here.
    return jaxtrs.minimize(loss, start, args=(images, labels), hessian="ss-lbfgs", memory=100)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    images, labels = load_digits(return_X_y=True)
    images = images / 16

    result = fit(images, labels)
    accuracy = jnp.mean(logits(result.x, images).argmax(axis=1) == labels)

    theirs = LogisticRegression(solver="newton-cg", tol=1e-10).fit(images, labels)
    reference = loss({"weights": theirs.coef_.T, "bias": theirs.intercept_}, images, labels)
    difference = abs(result.fun - reference) / reference

    print(result, end="\n\n")
    print(f"training accuracy    {accuracy:.1%} of {len(labels):,} images")
    print(f"jaxtrs loss          {result.fun:.10f}")
    print(f"scikit-learn loss    {reference:.10f}")
    print(f"relative difference  {difference:.1e}")
    if not (result.success and difference <= AGREEMENT):
        sys.exit(f"Expected a successful solve, and losses that agree to {AGREEMENT:g}.")


if __name__ == "__main__":
    main()
