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


def is_several(rules: Format) -> bool:
    if not rules.path.exists():
        return glob.escape(str(rules.path)) != str(rules.path)
    return rules.path.is_dir() or rules.path.suffix.lower() == ".zip"


def members(rules: Format) -> dict[str, Format]:
    """Each table, by its name within the study. Nothing is unpacked to disk."""
    if not is_several(rules):
        found = {rules.path.name: rules}
    elif rules.path.is_file():
        found = _in_archive(rules)
    else:
        _check_links(rules)
        paths = paths_of(rules)
        if not paths:
            raise rules.error("holds no files" if rules.path.is_dir() else "matches no files")
        root = rules.path if rules.path.is_dir() else _common_folder(paths)
        named = {path.relative_to(root).as_posix(): path for path in paths}
        found = {
            x: replace(rules, source=named[x], member=str(Path(short_name(root), x)))
            for x in _tables(rules, list(named))
        }
    size = 0
    for member in found.values():  # A gzipped file's own word on its size cannot be trusted.
        with member.open() as file:
            while block := file.read(_BLOCK):
                size += len(block)
                limits.within("file_mb", size / 1e6, f"{rules.path}: reading it whole")
    return found


def paths_of(rules: Format) -> list[Path]:
    """The files on disk that the source names."""
    if rules.path.is_dir():
        return sorted(path for path in rules.path.rglob("*") if path.is_file())
    if rules.path.exists() or not is_several(rules):
        return [rules.path]
    return sorted(Path(x) for x in glob.glob(str(rules.path), recursive=True) if Path(x).is_file())


def would_read(rules: Format, file: Path) -> bool:
    """Whether a new file there would count as part of the study. Its folder must exist."""
    if rules.path.is_dir():
        return rules.path.resolve() in file.resolve().parents
    if rules.path.exists() or not is_several(rules):
        return False
    pattern = rules.path / "*" if rules.path.name == "**" else rules.path
    folders = {Path(x).resolve() for x in glob.glob(f"{pattern.parent}/", recursive=True)}
    return any(
        x.parent.resolve() in folders and fnmatch.fnmatch(x.name, pattern.name)
        for x in (file, file.resolve())
    )


def _check_links(rules: Format) -> None:
    folder = rules.path.is_dir()
    found = (
        rules.path.rglob("*") if folder else map(Path, glob.glob(str(rules.path), recursive=True))
    )
    for path in (x for x in found if x.is_symlink() and x.name[0] != "."):
        if not path.exists() and replace(rules, source=path).suffix in _TABLES:
            raise rules.error(f"{path} links to a file that is not there; fetch it, or remove it")
        if folder and path.is_dir():
            remedy = "a pattern such as '*/*.csv' follows it"
            rules.warn(f"left out a link to a folder; {remedy}", str(path.relative_to(rules.path)))


def _common_folder(paths: list[Path]) -> Path:
    return next(x for x in paths[0].parents if all(x in path.parents for path in paths))


def _in_archive(rules: Format) -> dict[str, Format]:
    try:
        with zipfile.ZipFile(rules.path) as archive:
            entries = [x for x in archive.infolist() if not x.is_dir()]
            inside = {x.filename.replace("\\", "/"): x for x in entries}
            if len(inside) < len(entries):
                raise rules.error("holds two files of the same name")
            names = _tables(rules, sorted(inside))
            size = sum(inside[name].file_size for name in names)
            limits.within("file_mb", size / 1e6, f"{rules.path}: unpacking it")
            found = {}
            for name in names:
                with archive.open(inside[name]) as file:  # No more than it claims to hold.
                    data = file.read(inside[name].file_size)
                member = f"{rules.name}/{short_name(name)}"
                found[name] = replace(
                    rules, source=f"{rules.path}/{name}", data=data, member=member
                )
            return found
    except InputError:
        raise
    except Exception as error:  # Damage, a password or a rare compression each raise their own.
        raise rules.error(f"is not a zip archive that can be read ({error!s:.100})") from None


def _tables(rules: Format, names: list[str]) -> list[str]:
    """Those that may hold trials. In a BIDS data set, they are the events."""
    shown = [name for name in names if not _HIDDEN.search(name)]
    events = [name for name in shown if _EVENTS.fullmatch(name.rpartition("/")[2])]
    kept = (
        [name for name in events if not _COPIES.search(name)]
        or events
        or [
            name
            for name in shown
            if replace(rules, source=name).suffix in _TABLES
            and not _ABOUT.fullmatch(name.rpartition("/")[2])
        ]
    )
    if not kept:
        raise rules.error(
            f"holds no table; it has {shown[:5]}, and tables end in {sorted(_TABLES)}"
        )
    if others := sorted(set(shown) - set(kept)):
        rules.notes.append(f"passed over {counted(len(others), 'file')} of other kinds")
        rules.unused.extend(others)
    stems: dict[str, str] = {}
    for name in kept:
        if (twin := stems.setdefault(stem_of(name), name)) != name:
            raise rules.error(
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
