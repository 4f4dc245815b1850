"""Draw the README's figure from the README's own code: python -m benchmarks.figures"""

import re

import matplotlib.pyplot as plt

from benchmarks.measure import ROOT

if __name__ == "__main__":
    exec(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0])
    plt.savefig(ROOT / "docs" / "figures" / "responses.png", dpi=100)
