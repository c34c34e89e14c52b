"""One column's cells -> numbers, flags or categories. A cell that fits none gets an error with its place."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from poml.data.embeddings import MANY
from poml.data.episodes import Array, Source, folded, label
from poml.errors import PomlError

MAX_CATEGORIES = 1000
MOSTLY_DISTINCT = 0.3  # labels for each row, above which text is taken for an id or a note
FEW = 20  # so many distinct whole numbers among text may be codes, as in 1, 2, 3+
MISSING: tuple[str, ...] = ("", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "nat", "\\n", "-", "--", ".", "?")
MISSING += tuple(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_")  # Stata's and SAS's kinds of missing
MISSING_MARKS = r"NA|N/A|#N/A|<NA>|NaN|nan|NULL|#NULL!|\\N|\.[A-Za-z_]?"  # those that software writes
# A number with a currency or a unit, as in $1,200.50, (35.00 €), 72 kg or 1.5 mg/dl.
QUANTITY = (
    r"^(?P<open>\()?\s*(?P<sign>[-+−])?\s*(?P<before>(?:[A-Z]{0,2}[$€£¥₹₩₽₺₪฿]|[A-Z]{3} |USD|EUR|GBP|CHF)?)\s*"
    r"(?P<number>[-+−]?[.,]?\d(?:[\d.,'’  ]*\d)?)\s*(?P<after>(?:[^\d\s().,:+-][^\s():]*(?: [^\d\s():]+)?)?)\s*\)?$"
)
DURATION = (
    r"-?(?:\d+ days?,? )?\d+:\d\d(?::\d\d(?:\.\d+)?)?|P[\dWDTHMS.]*\d[WDHMS]"
    r"|(?:[\d.]+ ?(?:days?|d|hours?|hrs?|h|minutes?|mins?|m|seconds?|secs?|s|ms) ?)+"
)
DATE = (
    r"(?:\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d\d?[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}"
    r"|[A-Za-z]{3,9}\.? \d\d?, \d{4})(?:[ T:].*)?"
)
TRUTHS = dict.fromkeys(("true", "yes", "t", "y"), 1.0) | dict.fromkeys(("false", "no", "f", "n"), 0.0)
# Cells that can only be read one way. The rest, such as 1,234, follow their column or their file.
PROOF = {
    mark: rf"[-+]?(?:(?:\d*{own}(?:\d{{1,2}}|\d{{4,}})|(?:0?|\d{{4,}}){own}\d+|\d*{own}\d+(?:[eE][-+]?\d+))%?"
    rf"|\d{{1,3}}(?:{other}\d{{3}})+(?:{own}\d+|{other}\d{{3}}))"
    for mark, own, other in ((".", r"\.", ","), (",", ",", r"\."))
}
GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+(?:{1}\d*)?"
SPACERS = "[ '\u2019]"
NUMBER = r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|inf|infinity)"

Column = pd.Series
# Arrow's strings with NaN for the missing, which pandas 3 calls str.
TEXT: Any = (
    pd.api.types.pandas_dtype("string[pyarrow_numpy]") if pd.__version__ < "2.3" else pd.StringDtype("pyarrow", np.nan)
)
SENTENCE = 6  # spaces in a label that is rather free text


def decimal_mark(columns: Iterable[Column]) -> str | None:
    """The one mark that the first cells of these columns prove, if there is just one."""
    heads = [column.iloc[:200] for column in columns if isinstance(column.dtype, pd.StringDtype)]
    proved = _proved(pd.concat(heads).str.strip()) if heads else []
    return proved[0] if len(proved) == 1 else None


def is_missing(column: Column) -> Column:
    """Blank cells, and the marks that software writes for them."""
    if pd.api.types.is_numeric_dtype(column):
        return column.isna()
    return column.isna() | column.astype(str).str.strip().str.fullmatch(f"(?:{MISSING_MARKS})?")


def is_blank(text: str) -> bool:
    """The same of one cell."""
    return bool(re.fullmatch(f"(?:{MISSING_MARKS})?", text))


def is_number(text: str) -> bool:
    return bool(re.fullmatch(NUMBER, text.replace(",", "."), re.IGNORECASE))


def unit_of(column: Column, source: Source) -> str:
    """That in which a column of numbers is written, such as kg, $, % or seconds. It is "" if there is none."""
    if pd.api.types.is_timedelta64_dtype(column):
        return "seconds"
    if pd.api.types.is_numeric_dtype(column):
        return ""
    texts = (
        column if isinstance(column.dtype, pd.StringDtype) else column.astype(object).map(str, "ignore").astype(TEXT)
    )
    unusual = texts[texts.str.contains(r"[^\d\s.,eE+-]", na=False)]
    if unusual.str.strip().str.endswith("%").any():
        return "%"
    measured = _quantities(column, source) if len(unusual) and _parse(unusual, source)[1].any() else None
    return measured[1] if measured else ""


def singular(unit: str) -> str:
    """So that KG and kg, or years and year, are one unit."""
    return re.sub(r"(\w{2})s$", r"\1", unit.lower())


def numbers(column: Column, source: Source) -> Array:
    """Missing cells are NaN."""
    values, bad = _parse(column, source)
    if bad.any() and (measured := _quantities(column, source)):
        return measured[0]
    if bad.any():
        row = int(bad.argmax())
        raise PomlError(f"{source.at(row, column.name)}: {column.iloc[row]!r} is not a number. Correct the cell.")
    return values


def flags(column: Column, source: Source) -> Array:
    """0, 1, or NaN where missing."""
    values, bad = _parse(column, source)
    bad |= (values != 0) & (values != 1) & ~np.isnan(values)
    if bad.any():
        row = int(bad.argmax())
        raise PomlError(f"{source.at(row, column.name)}: {column.iloc[row]!r} is not 0/1, true/false or yes/no.")
    return values


def categories(column: Column, keep_decimals: bool = False) -> pd.Categorical:
    """Labels in their natural order, so that neither the file format nor the order of rows matters."""
    codes, found = pd.factorize(column)
    texts = pd.Series([label(value) for value in found.tolist()], dtype=TEXT)
    if not keep_decimals:  # a column of whole numbers with a blank in it is often saved as 1.0
        texts = texts.str.replace(r"^(-?\d+)[.,]0+$", r"\1", regex=True)
    texts = texts.where(texts != "")
    distinct = pd.DataFrame({"text": texts.dropna().unique()}, dtype=TEXT)
    keys = distinct.assign(number=pd.to_numeric(distinct["text"], errors="coerce"), lower=distinct["text"].str.lower())
    levels = pd.Index(keys.sort_values(["number", "lower", "text"])["text"]).rename(None)
    return pd.Categorical.from_codes(np.append(levels.get_indexer(pd.Index(texts)), -1)[codes], levels)


def feature(column: Column, source: Source, categorical: bool, notes: list[str]) -> Array | pd.Categorical:
    """Numbers if every cell is one, else categories."""
    name = column.name
    if pd.api.types.is_datetime64_any_dtype(column):
        raise PomlError(f"{source.name}, column {name!r} holds dates. Turn them into numbers, or leave it out.")
    if not categorical and not isinstance(column.dtype, pd.CategoricalDtype):
        values, bad = _parse(column, source, words=False)
        known = values[~np.isnan(values)]
        if not bad.any():
            refuse_none_among_counts(column, values, source)
            return values
        # A few labels such as 5 mg and 10 mg are as good as categories.
        if column.nunique() > FEW and (measured := _quantities(column, source)):
            notes.append(f"Column {name!r} was read as numbers, in {measured[1] or 'their own unit'}.")
            return measured[0]
        if len(known) and len(known) >= bad.sum() / 2:
            if len(np.unique(known)) > FEW or (known % 1).any() or bad.sum() < max(2, 0.02 * len(bad)):
                row = int(bad.argmax())
                raise PomlError(
                    f"{source.at(row, name)}: {column.iloc[row]!r} is text in a column of numbers. Correct the cell, "
                    "or list the column under `categorical`."
                )
            notes.append(f"Column {name!r} mixes whole numbers and text, and was read as categories.")
    _check_categories(column, source, categorical)
    levels = categories(column)
    if yes_no(levels.categories) is None:
        notes += lookalikes(levels, name)
    odd = [level for level in levels.categories if level.lower() in ("na", "n/a", "#n/a", "nan", "null")]
    if odd:
        notes.append(f"In column {name!r}, {odd[0]!r} was read as a category. Leave a cell empty to mark it missing.")
    return levels


def refuse_none_among_counts(column: Column, values: Array, source: Source) -> None:
    """Beside counts or a few amounts, with no 0, the word may well mean 0."""
    known = values[~np.isnan(values)]
    if pd.api.types.is_numeric_dtype(column) or len(known) in (0, len(values)) or known.min() <= 0:
        return
    if (known % 1).any() and len(np.unique(known)) > min(FEW, len(known) / 2):
        return
    is_none = column.map(lambda cell: isinstance(cell, str) and cell.strip().lower() in ("none", "-", "--"))
    problem = "among counts, a dash or 'none' may mean 0 or unknown. Write 0, or leave the cell empty."
    source.refuse(is_none.to_numpy(bool), column.name, problem)


def lookalikes(levels: pd.Categorical, name: object) -> list[str]:
    """Labels such as A and a may be two things or a slip, so they are kept apart and pointed out."""
    first: dict[str, str] = {}
    pairs = [(first.setdefault(folded(level).rstrip("."), level), level) for level in levels.categories]
    return [f"In column {name!r}, {a!r} and {b!r} look alike but were kept apart." for a, b in pairs if a != b]


def yes_no(levels: Iterable[object]) -> Array | None:
    """1 and 0 for each level, if all are words such as yes and no."""
    words = [str(level).lower() for level in levels]
    families = ({"true", "false", "yes", "no"}, {"t", "f"}, {"y", "n"})
    return np.array([TRUTHS[word] for word in words]) if any(set(words) <= each for each in families) else None


def _check_categories(column: Column, source: Source, declared: bool) -> None:
    count = column.nunique()
    if count > MAX_CATEGORIES:
        raise PomlError(
            f"{source.name}, column {column.name!r} has {count:,} categories, such as {column.iloc[0]!r}; the limit is "
            f"{MAX_CATEGORIES:,}. Group rare ones, make it a number, or leave it out. List free text under `text`."
        )
    if declared or count <= FEW:
        return
    place, mend = (
        f"{source.name}, column {column.name!r}",
        "list it under `text` if it is free text, or under `categorical` if they are categories",
    )
    example, texts = column.dropna().iloc[0], _texts(column)[1].dropna()
    if texts.str.fullmatch(DATE).mean() > 0.9:
        raise PomlError(f"{place} holds dates, such as {example!r}. Turn them into numbers, leave it out, {mend}.")
    if count > MOSTLY_DISTINCT * len(column) or (count > MANY and texts.str.count(r"\s+").median() >= SENTENCE):
        raise PomlError(
            f"{place} has {count:,} labels in {len(column):,} rows, such as {example!r}. Make it a number, leave it "
            f"out with `ignore`, {mend}."
        )


def _texts(column: Column) -> tuple[Array, Column]:
    """The distinct cells, with NaN for the missing, and each row's place among them."""
    codes, found = pd.factorize(column, use_na_sentinel=False)
    texts = pd.Series([str(each).strip().replace("\u202f", " ").replace("\u00a0", " ") for each in found], dtype=TEXT)
    return codes, texts.mask(texts.str.lower().isin(MISSING))


def _quantities(column: Column, source: Source) -> tuple[Array, str] | None:
    """Numbers and their unit, if every cell is an amount in one currency or unit, or a duration."""
    codes, texts = _texts(column)
    given, parts = texts.notna(), texts.str.extract(QUANTITY)
    units = (parts["before"].str.strip() + parts["after"].str.rstrip(".")).where(lambda unit: unit != "").dropna()
    kinds = units.groupby(units.str.lower().str.replace(r"(\w{3})s$", r"\1", regex=True)).first()
    amounts = bool(parts["number"].notna().eq(given).all())
    if amounts and len(kinds) <= 1:
        values, bad = _parse(pd.Series(parts["number"].to_numpy()[codes], dtype=TEXT, name=column.name), source)
        negative = (parts["open"].notna() | parts["sign"].isin(["-", "−"])).to_numpy()[codes]
        return None if bad.any() else (np.where(negative, -values, values), "".join(kinds))
    if texts[given].str.fullmatch(DURATION).all():
        spans = texts.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True).str.replace(",", "")
        seconds = pd.to_timedelta(spans, errors="coerce").dt.total_seconds()
        return None if seconds[given].isna().any() else (seconds.to_numpy(float)[codes], "seconds")
    if amounts and len(kinds) < len(texts) / 4:
        row = int((units.reindex(texts.index) == kinds.iloc[1]).to_numpy(bool)[codes].argmax())
        raise PomlError(
            f"{source.at(row, column.name)}: the column mixes the units {', '.join(kinds.iloc[:4])}. Convert them to "
            "one, or list it under `categorical`."
        )
    return None


def _parse(column: Column, source: Source, words: bool = True) -> tuple[Array, Array]:
    """Values, and which cells are neither numbers nor missing."""
    clean = np.zeros(len(column), bool)
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan), clean
    if pd.api.types.is_timedelta64_dtype(column):
        return column.dt.total_seconds().to_numpy(float), clean
    text = column if isinstance(column.dtype, pd.StringDtype) else column.astype(object).map(str, "ignore").astype(TEXT)
    if source.decimal == "." or (source.decimal is None and source.delimiter != ";"):
        cells = pa.array(text)
        try:
            return np.asarray(pc.if_else(pc.equal(cells, ""), None, cells).cast(pa.float64())), clean
        except pa.ArrowInvalid:
            pass  # some cell needs care
    codes, found = pd.factorize(text.fillna(""))
    cells = pd.Series(found, dtype=TEXT)
    if not pc.all(pc.string_is_ascii(pa.array(cells))).as_py():  # full-width digits, hard spaces and real minus signs
        cells = cells.str.normalize("NFKC").str.replace("\u2212", "-")
    cells = cells.str.strip().str.lower()
    plain = _plain(cells, column, codes, source)
    percent = plain.str.endswith("%")
    plain = plain.str.removesuffix("%").str.strip()
    values = pd.Series(np.asarray(pa.array(plain.where(plain.str.fullmatch(NUMBER))).cast(pa.float64())))
    values = values.where(~percent, values / 100)
    values = values.fillna(cells.map(TRUTHS)) if words else values
    return values.to_numpy(float)[codes], (values.isna() & ~cells.isin(MISSING)).to_numpy(bool)[codes]


def _plain(cells: Column, column: Column, codes: Array, source: Source) -> Column:
    """Without thousands separators, and with a decimal point."""
    spaced = cells.str.fullmatch(rf"[-+]?\d{{1,3}}(?:{SPACERS}\d{{3}})+(?:[.,]\d+)?")
    cells = cells.where(~spaced, cells.str.replace(SPACERS, "", regex=True))
    proved = _proved(cells)
    mark = proved[0] if len(proved) == 1 else source.decimal
    unclear = cells.str.fullmatch(PROOF[","] if proved[1:] else r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
    unclear &= cells.str.contains(",") | (source.delimiter == ";")
    if unclear.any() and (mark is None or proved[1:]):
        row = int(unclear.to_numpy(bool)[codes].argmax())
        cause = "the column mixes decimal points and commas" if proved[1:] else "its mark may be decimal or thousands"
        mend = "Use one of them" if proved[1:] else "Set decimal to point or comma"
        raise PomlError(f"{source.at(row, column.name)}: {column.iloc[row]!r} is ambiguous: {cause}. {mend}.")
    mark = mark or "."
    thousands = "," if mark == "." else "."
    grouped = cells.str.fullmatch(GROUPED.format(re.escape(thousands), re.escape(mark)))
    cells = cells.where(~grouped, cells.str.replace(thousands, ""))
    return cells.str.replace(",", ".") if mark == "," else cells


def _proved(cells: Column) -> list[str]:
    return [mark for mark, pattern in PROOF.items() if cells.str.fullmatch(pattern).any()]
