"""Write a file so that a failure leaves the old one whole."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bayes_cortex.core._checks import InputError

# The endings by which people and programs tell a file's format.
_FORMATS = {
    *(".csv", ".tsv", ".tab", ".txt", ".json", ".jsonl", ".ndjson", ".xml", ".yaml", ".yml"),
    *(".xlsx", ".xls", ".xlsm", ".xlsb", ".ods", ".numbers", ".parquet", ".pq", ".feather"),
    *(".arrow", ".orc", ".avro", ".db", ".sqlite", ".sqlite3", ".duckdb", ".toml", ".md", ".tex"),
    *(".dta", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt", ".rds", ".rda", ".rdata", ".mat"),
    *(".npy", ".npz", ".pkl", ".pickle", ".joblib", ".pt", ".pth", ".onnx", ".safetensors"),
    *(".nc", ".h5", ".hdf", ".hdf5", ".zarr", ".nii", ".py", ".ipynb"),
    *(".zip", ".gz", ".bz2", ".xz", ".zst", ".lz4", ".tar", ".tgz", ".7z", ".rar"),
    *(".html", ".htm", ".pdf", ".doc", ".docx", ".odt", ".rtf", ".pptx"),
    *(".png", ".jpg", ".jpeg", ".gif", ".svg", ".eps", ".tif", ".tiff"),
}


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure to write, such as a full disk, by the file's name."""
    try:
        yield
    except OSError as error:
        if getattr(error, "_not_writing", False):
            raise
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None


@contextmanager
def computing() -> Iterator[None]:
    """Within `writing`, mark work whose own errors, a user's perhaps, keep their traceback."""
    try:
        yield
    except OSError as error:
        vars(error)["_not_writing"] = True
        raise


def require_ordinary(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: exists, and is not an ordinary file")


def require_format(path: Path, *suffixes: str) -> None:
    """Refuse a name that promises another format than these. A folder has none."""
    if path.suffix.lower() in _FORMATS - set(suffixes):
        kind = f"a {suffixes[0]} file" if suffixes else "a folder"
        raise InputError(
            f"{path}: this output is {kind}, and not a {path.suffix} file; "
            f"name it {path.name.partition('.')[0]}{''.join(suffixes[:1])}"
        )


def _nearest_folder(folder: Path) -> Path:
    """The folder itself, or the one in which it would be made."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest}: is a file, but a folder is needed there")
    return nearest


def require_writable(path: Path) -> None:
    """Find out now, leaving nothing behind, whether a file could be written later."""
    with writing(path):
        require_ordinary(path)
        target = path.resolve()
        nearest = _nearest_folder(target.parent)
        with tempfile.TemporaryDirectory(prefix=".bayes-cortex-", dir=nearest) as scratch:
            trial = scratch / target.relative_to(nearest)
            trial.parent.mkdir(parents=True, exist_ok=True)
            trial.write_bytes(b"0")


def keep_mode(scratch: Path, target: Path) -> None:
    """Give `scratch` the permissions of the file that it is to replace."""
    if target.exists():
        with suppress(
            PermissionError
        ):  # Some file systems have no modes, and some groups are shut.
            shutil.copymode(target, scratch)
            if hasattr(os, "chown"):
                os.chown(scratch, -1, target.stat().st_gid)


def start_like(scratch: Path, target: Path) -> None:
    """Make `scratch`, so that no one can read it meanwhile who cannot read `target`."""
    scratch.touch(target.stat().st_mode & 0o666 | 0o600 if target.exists() else 0o666)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch file, which takes the place of `path` once it is complete and on the disk."""
    with writing(path):
        require_ordinary(path)
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = target.with_name(f".bayes-cortex-{secrets.token_hex(6)}")
        try:
            start_like(scratch, target)
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            keep_mode(scratch, target)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the first argument is the file's name, but is {path!r:.60}")
    return Path(path)
