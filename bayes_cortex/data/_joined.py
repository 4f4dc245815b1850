"""Many files as one table, whose columns are matched by name."""

import re
from collections import Counter

import pandas as pd

from bayes_cortex.data._format import Format
from bayes_cortex.data._members import stem_of
from bayes_cortex.data.rules._header import find, folded
from bayes_cortex.data.rules._keys import could_be
from bayes_cortex.data.rules._numbers import Spelling
from bayes_cortex.data.rules._options import argument, column_argument, texts
from bayes_cortex.data.rules._text import each, plain, text_of

_BIDS = re.compile(r"(?:.*/)?(sub-[^_/]+)_([^/]*)_events")


def joined(rules: Format, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """A row's label names its file, and so does a column `file`."""
    spellings: dict[str, str] = {}
    for name, table in tables.items():
        if len(twice := table.columns[table.columns.duplicated()]):
            raise rules.error(f"{name} has two columns named {twice[0]!r}")
        if table.empty:
            rules.warn("left out a file that has no rows", name)
        alone = Counter(map(_spelling, table))
        ours = [spellings.setdefault(k, x) if alone[k := _spelling(x)] == 1 else x for x in table]
        tables[name] = table.set_axis(ours, axis=1).set_axis(
            [f"{x} of {name}" for x in table.index]
        )
    # A file without the column would lose every row to a `where` that asks for a value.
    chosen_by = [
        x for x, values in rules.where.items() if str(x)[-1:] != "!" and all(texts(values))
    ]
    for wanted in (
        rules.columns.get(x) or x for x in (*rules.measures, "block", "trial", *chosen_by)
    ):
        lacking = [name for name, table in tables.items() if not find(table.columns, wanted)]
        if 0 < len(lacking) < len(tables):
            raise rules.error(f"{lacking[0]} has no column {wanted!r}, as other files do")
    _require_one_mark(rules, tables)
    whole = pd.concat(tables.values())
    for column in (x for x in whole if whole[x].dtype.kind != "f" and whole[x].hasnans):
        whole[column] = whole[column].astype(object).fillna("")
    files = pd.Series(
        [name for name, x in tables.items() for _ in range(len(x))], whole.index, object
    )
    return _with_keys(rules, whole, files)


def _spelling(column: object) -> str:
    return plain(column) or folded(column)


def _require_one_mark(rules: Format, tables: dict[str, pd.DataFrame]) -> None:
    """One file's decimal mark must not turn another's 152.345 into thousands."""
    wanted = [rules.columns.get(x) or x for x in (*rules.measures, "rt") if x not in rules.labelled]
    spellings = {name: Spelling(rules) for name in tables if not rules.decimal}
    for name, spelling in spellings.items():
        for place in (x for column in wanted for x in find(tables[name].columns, column)):
            spelling.notice_column(tables[name].iloc[:, place])
    sure = {mark: name for name, spelling in spellings.items() for mark in spelling.marks}
    for name, spelling in spellings.items():
        if sure and spelling.doubtful and not spelling.marks and sure.keys() != spelling.doubtful:
            mark = min(sure.keys() - spelling.doubtful or sure)
            raise rules.error(
                f"{sure[mark]} has the decimal mark {mark!r}, but {name} may have another; save "
                f"them alike, or if they are, pass {argument('decimal', mark)}"
            )


def _named_by_file(rules: Format, stems: dict[str, str]) -> dict[str, str]:
    """Each file's subject. Where files are blocks, it is their folder, which may be empty."""
    if rules.columns.get("block") == "file":
        return {name: stem.rpartition("/")[0] for name, stem in stems.items()}
    parts = [x.split("/") for x in stems.values()]
    # Folders or a file's name that all have in common tell no one apart.
    common = set.intersection(*map(set, parts)) if len(parts) > 1 else set()
    names = ["/".join(x for x in own if x not in common) or own[-1] for own in parts]
    return dict(zip(stems, names, strict=True)) if len(set(names)) == len(stems) else stems


def _with_keys(rules: Format, table: pd.DataFrame, files: pd.Series) -> pd.DataFrame:
    """Where the table has no subject, a file's name is one. BIDS names give the block too."""
    stems = {name: stem_of(name) for name in files.unique()}
    bids = {name: match for name, stem in stems.items() if (match := _BIDS.fullmatch(stem))}
    subjects, as_blocks = _named_by_file(rules, stems), rules.columns.get("block") == "file"
    if len(bids) == len(stems):
        subjects = {name: match[1] for name, match in bids.items()}
        first: dict[tuple[str, ...], str] = {}
        for name, match in bids.items():
            if (twin := first.setdefault(match.groups(), name)) != name:
                raise rules.error(f"{twin} and {name} are the same run; name one of their folders")
        if not find(table.columns, "block") and "block" not in rules.columns:
            table = table.assign(block=each(lambda x: bids[x][2], files))
    if find(table.columns, "file") and "file" in rules.columns.values():
        rules.warn("the tables have their own column 'file', so that is used, and not their names")
    named, own = (
        each(subjects.get, files),
        find(table.columns, rules.columns.get("subject", "subject")),
    )
    known = own or [
        place
        for place, x in enumerate(table)
        if could_be("subject", x) and "subject" not in rules.columns
        if as_blocks or table[x].nunique() > 1
    ]
    if known:
        cells = table.iloc[:, known[0]]
        blank = each(text_of, cells).eq("").groupby(files).transform("all")
        table.isetitem(known[0], cells.astype(object).mask(blank, named))
        if not own and cells.nunique() == 1:
            table = table.assign(subject=table.iloc[:, known[0]])
        _require_one_file(rules, table, table.iloc[:, known[0]], files)
    elif "subject" not in rules.columns:
        if not all(subjects.values()):
            raise rules.error(
                "each file is a block, but nothing says whose; put each person's files in a folder "
                "of their own, or if all are one person's, pass `columns={'subject': None}`"
            )
        part = "folder" if as_blocks else "name"
        rules.notes.append(f"each file's {part} is its subject, as no column names one")
        table = table.assign(subject=named)
    return table if find(table.columns, "file") else table.assign(file=files)


def _require_one_file(
    rules: Format, table: pd.DataFrame, subjects: pd.Series, files: pd.Series
) -> None:
    """Trials without numbers may run on from file to file, or start afresh in each."""
    if "block" in rules.columns or find(table.columns, rules.columns.get("trial") or "trial"):
        return
    keys = {"subject": each(text_of, subjects)}
    if own := find(table.columns, "block"):
        keys["block"] = each(text_of, table.iloc[:, own[0]])
    places = pd.DataFrame(keys).assign(file=files).drop_duplicates()
    shared = places["subject"][places.duplicated(list(keys)) & (places["subject"] != "")]
    if len(shared):
        names = places["file"][places["subject"] == shared.iloc[0]].unique().tolist()
        raise rules.error(
            f"subject {shared.iloc[0]} is in {names[:3]}; if beliefs restart in each, pass "
            "`columns={'block': 'file'}`; if they are different people, "
            "`columns={'subject': 'file'}`; and if one session runs on through them, "
            + column_argument("block", "block" if own else None)
        )
