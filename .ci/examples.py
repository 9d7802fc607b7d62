"""Run the examples in the README, the manual and the docstrings.

    python .ci/examples.py [PAGE.md | docstrings] ...

A page's blocks that are marked `python` run as one script, in a new process and an empty
directory. Blocks that are marked `py` are not run.
"""

import doctest
import importlib
import os
import pkgutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def script_of(page: Path) -> str:
    """The page with all but its code blanked, so that a traceback has the page's line numbers."""
    lines, indent = [], None
    for line in page.read_text(encoding="utf-8").splitlines():
        if line.strip().startswith("```"):
            indent = line.index("`") if line.strip() == "```python" else None
            line = ""
        lines.append("" if indent is None else line[indent:])
    return "\n".join(lines)


def run_page(page: Path) -> bool:
    script = script_of(page)
    if not script.strip():
        return True
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, f"{page.stem}_page.py")
        path.write_text(script, encoding="utf-8")
        return subprocess.run([sys.executable, path], cwd=directory, check=False).returncode == 0


def run_docstrings() -> bool:
    package = importlib.import_module("jaxtrs")
    names = [module.name for module in pkgutil.walk_packages(package.__path__, "jaxtrs.")]
    with tempfile.TemporaryDirectory() as directory, chdir(directory):
        results = [doctest.testmod(importlib.import_module(name)) for name in names]
    return any(result.attempted for result in results) and not any(r.failed for r in results)


def run(item: str) -> bool:
    start = time.monotonic()
    passed = run_docstrings() if item == "docstrings" else run_page(Path(item))
    print(f"{'ok' if passed else 'FAILED'}: {item} ({time.monotonic() - start:.0f} s)", flush=True)
    return passed


def main() -> None:
    os.environ["MPLBACKEND"] = "agg"
    everything = ["docstrings", ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    items = list(map(str, sys.argv[1:] or everything))
    # Most of the time goes on compiling, which uses one core.
    with ProcessPoolExecutor(2) as pool:
        passed = list(pool.map(run, items))
    if failed := [item for item, has_passed in zip(items, passed, strict=True) if not has_passed]:
        sys.exit(f"These examples failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
