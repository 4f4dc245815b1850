import json
from pathlib import Path

import numpy as np
import pytest

from tests.released.programs import PROGRAMS

VALUES = json.loads(Path(__file__).with_name("values.json").read_text())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_cortex.FitWarning")
@pytest.mark.parametrize("program", PROGRAMS, ids=lambda program: program.__name__)
def test_a_released_program_gives_the_released_values(program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = program()
    for name, expected in VALUES[program.__name__].items():
        if isinstance(found[name], set):
            assert found[name] >= set(expected), name
        else:
            actual = np.asarray(found[name], float)
            np.testing.assert_allclose(actual, expected, PROGRAMS[program], 1e-6, err_msg=name)
