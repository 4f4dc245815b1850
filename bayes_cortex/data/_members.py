"""The files of one study: a file, a folder, a pattern or a zip archive."""

import fnmatch
import glob
import hashlib
import re
import zipfile
from dataclasses import replace
from pathlib import Path, PurePosixPath

from bayes_cortex.core import _limits as limits
from bayes_cortex.core._checks import InputError
from bayes_cortex.data._format import Format
from bayes_cortex.data._origin import short_name
from bayes_cortex.data._overview import counted
from bayes_cortex.data._typed import READERS

_TABLES = {".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xls", *READERS}
_HIDDEN = re.compile(r"(^|/)(\.[^/.]|~\$|__MACOSX/)")
_ABOUT = re.compile(r"(readme|licen[cs]e|changes|participants|dataset_description)(\.\w+)*", re.I)
_EVENTS = re.compile(r"sub-.*_events\.tsv(\.gz)?")
_COPIES = re.compile(r"(^|/)(derivatives|sourcedata)/")
_BLOCK = 2**22


def stem_of(name: str) -> str:
    return str(PurePosixPath(re.sub(r"(?i)\.gz$", "", name)).with_suffix(""))


def is_several(how: Format) -> bool:
    if not how.path.exists():
        return glob.escape(str(how.path)) != str(how.path)
    return how.path.is_dir() or how.path.suffix.lower() == ".zip"


def members(how: Format) -> dict[str, Format]:
    """Each table, by its name within the study. Nothing is unpacked to disk."""
    if not is_several(how):
        found = {how.path.name: how}
    elif how.path.is_file():
        found = _in_archive(how)
    else:
        _check_links(how)
        paths = paths_of(how)
        if not paths:
            raise how.error("holds no files" if how.path.is_dir() else "matches no files")
        root = how.path if how.path.is_dir() else _common_folder(paths)
        named = {path.relative_to(root).as_posix(): path for path in paths}
        found = {
            x: replace(how, source=named[x], member=str(Path(short_name(root), x)))
            for x in _tables(how, list(named))
        }
    size = 0
    for member in found.values():  # A gzipped file's own word on its size cannot be trusted.
        with member.open() as file:
            while block := file.read(_BLOCK):
                size += len(block)
                limits.within("file_mb", size / 1e6, f"{how.path}: reading it whole")
    return found


def paths_of(how: Format) -> list[Path]:
    """The files on disk that the source names."""
    if how.path.is_dir():
        return sorted(path for path in how.path.rglob("*") if path.is_file())
    if how.path.exists() or not is_several(how):
        return [how.path]
    return sorted(Path(x) for x in glob.glob(str(how.path), recursive=True) if Path(x).is_file())


def would_read(how: Format, file: Path) -> bool:
    """Whether a new file there would count as part of the study. Its folder must exist."""
    if how.path.is_dir():
        return how.path.resolve() in file.resolve().parents
    if how.path.exists() or not is_several(how):
        return False
    pattern = how.path / "*" if how.path.name == "**" else how.path
    folders = {Path(x).resolve() for x in glob.glob(f"{pattern.parent}/", recursive=True)}
    return any(
        x.parent.resolve() in folders and fnmatch.fnmatch(x.name, pattern.name)
        for x in (file, file.resolve())
    )


def _check_links(how: Format) -> None:
    folder = how.path.is_dir()
    found = how.path.rglob("*") if folder else map(Path, glob.glob(str(how.path), recursive=True))
    for path in (x for x in found if x.is_symlink() and x.name[0] != "."):
        if not path.exists() and replace(how, source=path).suffix in _TABLES:
            raise how.error(f"{path} links to a file that is not there; fetch it, or remove it")
        if folder and path.is_dir():
            remedy = "a pattern such as '*/*.csv' follows it"
            how.warn(f"left out a link to a folder; {remedy}", str(path.relative_to(how.path)))


def _common_folder(paths: list[Path]) -> Path:
    return next(x for x in paths[0].parents if all(x in path.parents for path in paths))


def _in_archive(how: Format) -> dict[str, Format]:
    try:
        with zipfile.ZipFile(how.path) as archive:
            entries = [x for x in archive.infolist() if not x.is_dir()]
            inside = {x.filename.replace("\\", "/"): x for x in entries}
            if len(inside) < len(entries):
                raise how.error("holds two files of the same name")
            names = _tables(how, sorted(inside))
            size = sum(inside[name].file_size for name in names)
            limits.within("file_mb", size / 1e6, f"{how.path}: unpacking it")
            found = {}
            for name in names:
                with archive.open(inside[name]) as file:  # No more than it claims to hold.
                    data = file.read(inside[name].file_size)
                member = f"{how.name}/{short_name(name)}"
                found[name] = replace(how, source=f"{how.path}/{name}", data=data, member=member)
            return found
    except InputError:
        raise
    except Exception as error:  # Damage, a password or a rare compression each raise their own.
        raise how.error(f"is not a zip archive that can be read ({error!s:.100})") from None


def _tables(how: Format, names: list[str]) -> list[str]:
    """Those that may hold trials. In a BIDS data set, they are the events."""
    shown = [name for name in names if not _HIDDEN.search(name)]
    events = [name for name in shown if _EVENTS.fullmatch(name.rpartition("/")[2])]
    kept = (
        [name for name in events if not _COPIES.search(name)]
        or events
        or [
            name
            for name in shown
            if replace(how, source=name).suffix in _TABLES
            and not _ABOUT.fullmatch(name.rpartition("/")[2])
        ]
    )
    if not kept:
        raise how.error(f"holds no table; it has {shown[:5]}, and tables end in {sorted(_TABLES)}")
    if others := sorted(set(shown) - set(kept)):
        how.notes.append(f"passed over {counted(len(others), 'file')} of other kinds")
        how.unused.extend(others)
    stems: dict[str, str] = {}
    for name in kept:
        if (twin := stems.setdefault(stem_of(name), name)) != name:
            raise how.error(
                f"{twin} and {name} may hold the same trials; choose one kind with a pattern in "
                f"quotes, such as 'FOLDER/*{PurePosixPath(twin).suffix}'"
            )
    return kept


def checksum(files: dict[str, Format]) -> str:
    """A lone file's SHA-256, or that of a list of each file's own and its name."""
    digests = {}
    for name, member in files.items():
        with member.open(unpacked=False) as file:
            digests[name] = hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[call-overload]
    listing = "".join(f"{digest}  {name}\n" for name, digest in digests.items())
    whole = hashlib.sha256(listing.encode(errors="surrogateescape")).hexdigest()
    return next(iter(digests.values())) if len(files) == 1 else whole
