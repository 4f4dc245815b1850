"""Keep each finished fit of a comparison, so that the same command can go on from there."""

import hashlib
import os
import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

import bayes_cortex as bc
from bayes_cortex.storage._codec import Encoder
from bayes_cortex.storage._files import replacing
from bayes_cortex.storage._saved import to_bytes
from bayes_cortex.workflows._candidates import Candidate
from bayes_cortex.workflows._options import Options

FOLDER = ".unfinished"


def fingerprint(files: Iterable[Path], *things: Any) -> str:
    """Names some work by its files and their names, its objects, the release and the precision."""
    setting = bc.__version__, jax.__version__, jax.config.values["jax_enable_x64"]
    digest = hashlib.sha256(repr(setting).encode())
    for thing in things:
        encode = Encoder()
        try:
            digest.update(repr(encode(thing)).encode(errors="backslashreplace"))
        except bc.InputError:
            digest.update(repr(thing).encode(errors="backslashreplace"))
        for array in encode.arrays.values():
            digest.update(array.tobytes())
    for path in files:
        with path.open("rb") as file:
            digest.update(os.fsencode(path) + hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def code_of(*things: Any) -> list[Path]:
    """The files of users' modules that hold these or their classes, and those beside them."""
    objects = [x for x in things if not isinstance(x, str | None)]
    kinds = [x if isinstance(x, type) else type(x) for x in objects]
    wanted = {*map(id, objects), *(id(x) for x in kinds if not _is_ours(x.__module__))}
    modules = {
        Path(names["__file__"]).absolute(): names
        for name, module in list(sys.modules.items())
        if isinstance((names := getattr(module, "__dict__", {})).get("__file__"), str)
        and not _is_ours(name)
    }
    files = {x for x, names in modules.items() if wanted.intersection(map(id, names.values()))}
    folders = {file.parent for file in files}
    files |= {
        x for x in modules if folders.intersection(x.parents) and "site-packages" not in x.parts
    }
    return sorted(filter(Path.is_file, files))


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == bc.__name__


def fit_once(
    out: Path, work: str, name: str, candidate: Candidate, task: bc.Task, options: Options
) -> bc.Fit:
    """The fit that an earlier run left for just this `work` and model, or else a new one.

    A user's own model may take its numbers from anywhere. So its values and priors must be the
    same, and it must give the same likelihood at the estimate.
    """
    declared = [x[1:] for x in bc.parameters(candidate[:2]).values()]
    path = out / FOLDER / fingerprint([], work, name, declared, *candidate)
    with suppress(bc.InputError):  # If it is absent or damaged, it is made again.
        found, log_likelihood = bc.load(path, like=[[*candidate[:2], type(task)]])
        if isinstance(found, bc.Fit) and found.log_likelihood == log_likelihood:
            print(f"{name}: took the fit from an unfinished run of this command", file=sys.stderr)
            return found
    made = candidate.fit(task, options)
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
