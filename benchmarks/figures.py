"""Draw the manual's figures from the manual's own code: python -m benchmarks.figures"""

import re
import shutil
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

from bayes_cortex.cli._demo import audit_a_column
from benchmarks.measure import ROOT

FIGURES = ROOT / "docs" / "figures"

if __name__ == "__main__":
    for page, name in {"README.md": "responses", "docs/hierarchy.md": "microcircuit"}.items():
        exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)))
        plt.savefig(FIGURES / f"{name}.png", dpi=100)
    with tempfile.TemporaryDirectory() as folder:
        audit_a_column(Path(folder), seed=0)
        shutil.copy(Path(folder) / "touches.png", FIGURES)
