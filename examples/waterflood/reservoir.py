"""The simulator: from log-permeabilities to production curves, by OPM Flow."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import resfo

DECK = Path(__file__).with_name("WATERFLOOD.DATA")
CELLS = 11  # along each side
PRODUCERS = ("SW", "SE", "NW", "NE")
DAYS = 90 * np.arange(1, 21)  # of the deck's reports
CURVES = (*(f"WOPR:{well}" for well in PRODUCERS), "WBHP:INJ", "FOPT")

# Time steps that adapt to the solver's progress would make the outputs jump as x changes.
_FLAGS = (
    "--threads-per-process=1",
    "--initial-time-step-in-days=90",
    "--full-time-step-initially=true",
    "--tolerance-cnv=1e-4",
)


def permeability(x: np.ndarray) -> np.ndarray:
    """The map in mD, interpolated from its logarithms x on a coarse square grid."""
    side = round(len(x) ** 0.5)
    cells, nodes = np.linspace(0, 1, CELLS), np.linspace(0, 1, side)
    spread = np.array([np.interp(cells, nodes, unit) for unit in np.eye(side)])
    return np.exp(spread.T @ x.reshape(side, side) @ spread)


def simulate(x: np.ndarray) -> np.ndarray:
    """The `CURVES` on the `DAYS`, one after another."""
    with tempfile.TemporaryDirectory() as name:  # its own, since runs go on side by side
        folder = Path(name)
        shutil.copy(DECK, folder)
        np.savetxt(
            folder / "PERMX.INC",
            permeability(x),
            header="PERMX",
            footer="/",
            comments="",
            fmt="%.6g",
        )
        run = subprocess.run(
            ["flow", DECK.name, *_FLAGS], cwd=folder, capture_output=True, text=True
        )
        if run.returncode:
            raise RuntimeError(f"flow failed: {(run.stdout + run.stderr)[-500:]}")
        summary = read_summary(folder / DECK.stem)
    return np.concatenate([summary[curve] for curve in CURVES])


def read_summary(case: Path) -> dict[str, np.ndarray]:
    """Each summary vector at the report steps, under a name such as FOPT or WOPR:NE."""
    index = {key.strip(): array for key, array in resfo.read(case.with_suffix(".SMSPEC"))}
    names = []
    for keyword, well in zip(
        index["KEYWORDS"].astype(str), index["WGNAMES"].astype(str), strict=True
    ):
        names.append(f"{keyword.strip()}:{well.strip()}" if keyword[0] == "W" else keyword.strip())
    # A SEQHDR opens each report step, and the last PARAMS after it holds the step's end.
    reports, step = {}, 0
    for key, array in resfo.read(case.with_suffix(".UNSMRY")):
        step += key.strip() == "SEQHDR"
        if key.strip() == "PARAMS":
            reports[step] = array
    return dict(zip(names, np.array(list(reports.values()), float).T, strict=True))
