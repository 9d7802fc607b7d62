"""History-match a waterflood with OPM Flow, and draw the posterior forecast band from RML.

    python examples/waterflood/history_match.py [--short]

A hidden permeability map gives two years of noisy oil rates and injection pressures. Each RML
sample is a map that fits them, and its simulation runs on for three years more.
"""

import argparse
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import reservoir

from jaxtrs import distributed

HISTORY = 8  # reports that have been observed
NOISE = np.array([1.5, 1.5, 1.5, 1.5, 1.0])  # the deviation of each measured curve: m³/day, bar
UNSEEN = 1e6  # a deviation so large that a datum has no weight


def prior(side: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the log-permeabilities: about 200 mD, within a factor of two."""
    nodes = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j].reshape(2, -1).T
    distances = np.linalg.norm(nodes[:, None] - nodes, axis=2)
    return np.full(side**2, np.log(200)), np.log(2) ** 2 * np.exp(-distances / 0.5)


def curves(outputs: np.ndarray) -> np.ndarray:
    return outputs.reshape(*outputs.shape[:-1], len(reservoir.CURVES), len(reservoir.DAYS))


def draw(before: np.ndarray, after: np.ndarray, truth: np.ndarray, data: np.ndarray) -> plt.Figure:
    years = reservoir.DAYS / 365.25
    titles = [f"Oil rate of {well} (m³/day)" for well in reservoir.PRODUCERS]
    titles += ["Injection pressure (bar)", "Oil produced (m³)"]
    figure, axes = plt.subplots(2, 3, figsize=(11, 6), sharex=True, layout="constrained")
    for i, (axis, title) in enumerate(zip(axes.flat, titles, strict=True)):
        for runs, colour, name in ((before, "0.85", "prior"), (after, "C0", "posterior")):
            band = np.percentile(runs[:, i], [5, 95], axis=0)
            axis.fill_between(years, *band, color=colour, alpha=0.8, label=f"{name}, 5% to 95%")
        axis.plot(years, truth[i], "k", linewidth=1, label="truth")
        if i < len(NOISE):
            axis.plot(years[:HISTORY], data[i, :HISTORY], "C3.", label="data")
        axis.axvline(years[HISTORY - 1], color="0.4", linestyle=":", label="end of history")
        axis.set(title=title, xlabel="years" if i >= 3 else None)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--short", action="store_true", help="4 unknowns and 3 samples")
    parser.add_argument("--output", type=Path, default=Path("waterflood-output"), help="a folder")
    arguments = parser.parse_args()
    if shutil.which("flow") is None:
        parser.exit(1, "OPM Flow is missing: apt-get install libopm-simulators-bin\n")
    side, samples = (2, 3) if arguments.short else (3, 20)
    name = "short" if arguments.short else "full"
    arguments.output.mkdir(parents=True, exist_ok=True)

    rng = np.random.default_rng(1)
    mean, covariance = prior(side)
    hidden = mean + np.linalg.cholesky(covariance) @ rng.standard_normal(len(mean))
    truth = curves(reservoir.simulate(hidden))
    # The forecast is among the outputs, without weight, so it needs no simulations of its own.
    deviations, data = np.full_like(truth, UNSEEN), np.zeros_like(truth)
    seen = np.s_[: len(NOISE), :HISTORY]
    deviations[seen] = NOISE[:, None]
    data[seen] = rng.normal(truth[seen], deviations[seen])

    posterior = distributed.rml(
        reservoir.simulate,
        mean,
        covariance,
        data.ravel(),
        deviations.ravel() ** 2,
        samples=samples,
        xtol=0.05,
        store=arguments.output / f"{name}.sqlite",
        label="five-spot 1",
        timeout=120,
        progress=True,
    )
    print(posterior.message)
    print(f"{posterior.nsim} simulations in {posterior.rounds} rounds; {posterior.nfailed} failed.")
    if not posterior.success:
        parser.exit(1)

    # The first round simulated each thread's start, which is a draw from the prior.
    before, after = curves(posterior.simulations.y[:samples]), curves(posterior.outputs)
    for label, runs in (("Prior", before), ("Posterior", after)):
        misfit = np.nanmean(((runs - data) / deviations)[:, *seen] ** 2) ** 0.5
        low, high = np.nanpercentile(runs[:, -1, -1], [5, 95])
        print(f"{label}: misfit {misfit:.2f} deviations; oil produced {low:,.0f} to {high:,.0f} m³")
    print(f"Truth: oil produced {truth[-1, -1]:,.0f} m³")
    picture = arguments.output / f"{name}.png"
    draw(before, after, truth, data).savefig(picture, dpi=90)
    print(f"The forecast is in {picture}.")
    if misfit > 2:
        parser.exit(1, "The posterior samples do not match the history.\n")


if __name__ == "__main__":
    main()
