import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bayes_cortex as bc
from bayes_cortex.cli import main
from tests.study.test_own_task import plain_loop, schedule

ROOT = Path(__file__).parents[1]


def test_running_a_model_imports_nothing_heavy_and_changes_no_setting():
    program = """
import sys, jax
before = dict(jax.config.values)
import bayes_cortex as bc
bc.run(bc.Bayes(bc.tasks.coin()), [0, 1])
assert not {"arviz", "numpyro", "pandas", "matplotlib"} & set(sys.modules)
assert before == {name: jax.config.values[name] for name in before}
bc.fit, bc.compare, bc.workflows.Comparison
assert not {"arviz", "matplotlib", "scipy.optimize", "scipy.stats"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(bc, name).__doc__ for name in bc.__all__)
    with pytest.raises(AttributeError, match="nothing"):
        _ = bc.nothing


def study(task, model, response=None, **flags):
    design = bc.Task(task, **flags)
    options = {"subjects": 4, "blocks": 2, "trials": 15, "response": response}
    return bc.simulate(design.model(model), design, **options).to_frame()


def decks(name):
    table = study("bandit", "delta", size=2)
    number = table["subject"].factorize()[0]
    table.assign(drug=np.array(["on", "off"])[table["block"] % 2], age=20 + number**2).to_csv(name)


def beads():
    table = study("urn", "overreaction", validity=0.7)
    return table.assign(p_match=0.7, condition=table["block"])


def own_classes():
    """The manual's model, response and task, without their last lines."""
    samples = re.findall(r"```python\n(.*?)```", (ROOT / "docs/extending.md").read_text(), re.S)
    return re.sub(r"(?m)^(print|trials|bc\.fit).*", "", "\n".join(samples[:3]))


# The files that the manual's commands name.
FILES = {
    "study.csv": lambda name: study("coin", "overreaction", low=0.1, high=0.9).to_csv(name),
    "beads.csv": lambda name: beads().to_csv(name),
    "beads.xlsx": lambda name: beads().to_excel(name),
    "decks.csv": decks,
    "cannon.csv": lambda name: (
        study("gaussian", "delta", noise=25, low=0, high=300)
        .rename(columns={"response": "bucket"})
        .to_csv(name)
    ),
    "times.csv": lambda name: (
        study("symbols", "counts", "rt", size=2)[:15]
        .assign(observation=np.arange(15) % 3 // 2)
        .to_csv(name)
    ),
    "steps.csv": lambda name: plain_loop(schedule(2), 0.4, 4, 0.5, np.random.default_rng(0)).to_csv(
        name
    ),
    "batch.npy": lambda name: np.save(name, np.eye(3, dtype=int)),
    "model.safetensors": lambda name: bc.save(name, bc.DeltaRule(0.1)),
    "mine:model": lambda name: Path("mine.py").write_text(own_classes()),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")
@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_the_manuals_samples_run_and_its_links_resolve(page, tmp_path, monkeypatch):
    text, names = page.read_text(), {"__name__": __name__}
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    monkeypatch.chdir(tmp_path)
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    for language, sample in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(sample, names)
        for line in re.findall(r"^\S*bayes-cortex (.*)", sample * (language == "sh"), re.MULTILINE):
            words = shlex.split(line, comments=True)
            for name in FILES.keys() & words:
                FILES[name](name)
            monkeypatch.setattr(sys, "argv", ["bayes-cortex", *words])
            with pytest.raises(SystemExit, match=r"^0$"):
                main()
    sys.modules.pop("mine", None)


@pytest.mark.parametrize("file", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda file: file.stem)
def test_a_notebook_is_small_has_its_figures_and_names_no_local_path(file):
    outputs = [x for cell in json.loads(file.read_text())["cells"] for x in cell.get("outputs", [])]
    assert any("image/png" in x.get("data", {}) for x in outputs)
    assert not [x for x in outputs if x["output_type"] == "error" or x.get("name") == "stderr"]
    assert not re.search(
        r"site-packages|ipykernel_|/(home|root|tmp|Users)/\w+[./]", file.read_text()
    )
    assert file.stat().st_size < 500_000
