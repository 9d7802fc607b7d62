"""The maps and the forecast band of one history match."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import reservoir
from study import HISTORY, NOISE, Study, Truth, band

from jaxtrs import distributed


def save(study: Study, truth: Truth, posterior: distributed.Posterior, stem: Path) -> None:
    maps(truth.field, posterior.samples).savefig(f"{stem}-maps.png", dpi=90)
    before, after = band(study.runs, study.noise), study.forecast(posterior.outputs, truth.measured)
    forecast(before, after, truth).savefig(f"{stem}-forecast.png", dpi=90)


def maps(truth: np.ndarray, samples: distributed.Fields) -> plt.Figure:
    fields = {"Truth": truth, "Mean of the samples": samples.mean(axis=0)}
    fields |= {f"Sample {i + 1}": samples[i] for i in range(3)}
    figure, axes = plt.subplots(1, len(fields), figsize=(11, 2.5), layout="constrained")
    side = reservoir.CELLS
    for axis, (title, field) in zip(axes, fields.items(), strict=True):
        colours = {"norm": "log", "vmin": 40, "vmax": 1000}
        image = axis.imshow(np.exp(field).reshape(side, side), origin="lower", **colours)
        axis.plot([0, 0, side - 1, side - 1], [0, side - 1] * 2, "wo", markeredgecolor="k")
        axis.plot(side // 2, side // 2, "wv", markeredgecolor="k")
        axis.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, label="permeability (mD)", shrink=0.85)
    return figure


def forecast(before: np.ndarray, after: np.ndarray, truth: Truth) -> plt.Figure:
    days = reservoir.DAYS
    titles = [f"Oil rate of {well} (m³/day)" for well in reservoir.PRODUCERS]
    titles += ["Injection pressure (bar)", "Oil produced (m³)"]
    figure, axes = plt.subplots(2, 3, figsize=(11, 6), sharex=True, layout="constrained")
    for i, (axis, title) in enumerate(zip(axes.flat, titles, strict=True)):
        curve = slice(i * len(days), (i + 1) * len(days))
        for ends, colour, name in ((before, "0.87", "prior"), (after, "lightskyblue", "posterior")):
            axis.fill_between(days, *ends[:, curve], color=colour, label=f"{name}, 90%")
        axis.plot(days, truth.outputs[curve], "k", linewidth=1, label="truth")
        if NOISE[i]:
            measured = truth.measured[curve]
            axis.plot(days[:HISTORY], measured[:HISTORY], "C3.", label="data")
            axis.plot(days[HISTORY:], measured[HISTORY:], "C3x", markersize=4, label="held out")
        axis.axvline(days[HISTORY - 1], color="0.4", linestyle=":", label="end of history")
        axis.set(title=title, xlabel="days" if i >= 3 else None)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure
