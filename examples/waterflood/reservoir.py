"""The simulator: from log-permeabilities to production curves, by OPM Flow."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import resfo

DECK = Path(__file__).with_name("WATERFLOOD.DATA")
CELLS = 11  # along each side
PRODUCERS = ("SW", "SE", "NW", "NE")
DAYS = 60 * np.arange(1, 16)  # of the deck's reports
CURVES = (*(f"WOPR:{well}" for well in PRODUCERS), "WBHP:INJ", "FOPT")

# Time steps that adapt to the solver's progress would make the outputs jump as x changes.
_FLAGS = (
    "--threads-per-process=1",
    "--initial-time-step-in-days=60",
    "--full-time-step-initially=true",
    "--tolerance-cnv=1e-4",
)
_ENVIRONMENT = {"OMPI_MCA_ess_singleton_isolated": "1"}  # or each run starts an MPI daemon


def simulate(field: np.ndarray) -> np.ndarray:
    """The `CURVES` on the `DAYS`, one after another, for each cell's log-permeability in mD."""
    with tempfile.TemporaryDirectory() as name:  # its own, since runs go on side by side
        folder = Path(name)
        shutil.copy(DECK, folder)
        np.savetxt(folder / "PERMX.INC", np.exp(field), header="PERMX", footer="/", comments="")
        command, environment = ["flow", DECK.name, *_FLAGS], os.environ | _ENVIRONMENT
        run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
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
