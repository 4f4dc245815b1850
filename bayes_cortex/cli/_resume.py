"""Keep each finished fit of a comparison, so that the same command can go on from there."""

import hashlib
import os
import re
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

import bayes_cortex as bc
from bayes_cortex.cli._own import is_own, module_of
from bayes_cortex.cli._terminal import say
from bayes_cortex.core._parameters import parameters_of
from bayes_cortex.storage._codec import Encoder
from bayes_cortex.storage._files import replacing
from bayes_cortex.storage._saved import to_bytes

FOLDER = ".unfinished"


def fingerprint(files: Iterable[Path], *options: Any) -> str:
    """Names some work by its files and their names, its options, the release and the precision."""
    setting = bc.__version__, jax.__version__, jax.config.values["jax_enable_x64"]
    digest = hashlib.sha256(repr((options, setting)).encode())
    for path in files:
        with path.open("rb") as file:
            digest.update(os.fsencode(path) + hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def own_files(*references: str | None) -> list[Path]:
    """The modules that MODULE:NAME references name, and those imported from beside them."""
    modules = [module_of("--model", x) for x in references if x and is_own(x)]
    files = {Path(x.__file__).resolve() for x in modules if x.__file__}
    folders = {file.parent for file in files}
    for module in list(sys.modules.values()) if files else ():
        if isinstance(name := getattr(module, "__dict__", {}).get("__file__"), str):
            file = Path(name).absolute()
            installed = "site-packages" in file.parts or module.__name__.startswith(bc.__name__)
            if not installed and folders.intersection(file.parents) and file.is_file():
                files.add(file)
    return sorted(files)


def fit_once(out: Path, work: str, name: str, like: Any, fit: Callable[[], bc.Fit]) -> bc.Fit:
    """The fit that an earlier run left for just this `work` and model, or else a new one.

    A user's own model may take its numbers from anywhere. So its values and priors must be the
    same, and it must give the same likelihood at the estimate.
    """
    work += repr([x[1:] for part in like for x in parameters_of(part).values()])
    with suppress(bc.InputError):
        encode = Encoder()
        work += repr(encode(like))
        work += "".join(hashlib.sha256(x.tobytes()).hexdigest() for x in encode.arrays.values())
    path = out / FOLDER / fingerprint([], work, name)
    with suppress(bc.InputError):  # If it is absent or damaged, it is made again.
        found, log_likelihood = bc.load(path, like=[like])
        if isinstance(found, bc.Fit) and found.log_likelihood == log_likelihood:
            say(f"{name}: took the fit from an unfinished run of this command", error=True)
            return found
    made = fit()
    try:
        data = to_bytes((made, made.log_likelihood))
    except bc.InputError:
        return made
    with replacing(path) as scratch:
        scratch.write_bytes(data)
    return made


def forget(out: Path) -> None:
    """Remove the kept fits, and their folder unless someone has put more in it."""
    with suppress(OSError):
        for file in (out / FOLDER).iterdir():
            if re.fullmatch(r"[0-9a-f]{64}|\.bayes-cortex-[0-9a-f]{12}", file.name):
                file.unlink()
        (out / FOLDER).rmdir()
