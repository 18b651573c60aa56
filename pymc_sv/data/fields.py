"""Say whose each column is and what it holds, by its labels and, failing those, by its values."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import permutations
from typing import NamedTuple

import numpy as np

# In order of preference.
_PRICES = tuple(
    re.compile(names)
    for names in (
        r"adj(usted)?(clos(e|ing))?(price|prc)?|(close|price)adj(usted)?|totalreturnindex|調整後終値",
        r"clos(e|ing)(last|price)?|schluss(kurs)?|cierre|clôture|收盘价?|終値|종가",
        r"price|prc|(px)?last(price)?|settle|nav|kurs|zuletzt|dernier|último",
    )
)
_PRICE, _NO_PRICE = 2, 3
_VOLUME = re.compile(r"(adj|px)?(vol|volume|turnover|openint(erest)?|shares(outstanding)?)")
_RANGE = re.compile(r"(adj|px)?(open(ing)?|high|low|prev(ious)?close)(price)?")
RETURN_NAME = re.compile(r"return|^(log)?rets?$|change|^chg|pct|rendite|rendement")
_PUNCTUATION = " ._:|/,()'-"
_BOUNDARY = re.compile(r"[ ._:|/,()'-]+|(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")
# An asset has at most so many columns, and the values of fewer rows show nothing.
_MOST_FIELDS, _FEWEST_ROWS = 15, 5
# A median move from row to row that a volume exceeds, and a price does not.
_ERRATIC = 0.15


class Column(NamedTuple):
    """A column of numbers, the ``name`` that asks for it, and its labels from the header.

    Of those, ``field`` says what it holds, if that is known, and ``owner`` says whose it is.
    """

    table: int
    position: int
    name: str
    labels: tuple[str, ...]
    owner: tuple[str, ...] = ()
    field: str = ""


# The first values of a column, oldest first, with NaN for a gap.
Sample = Callable[[Column], np.ndarray]


@lru_cache(maxsize=4096)
def plain_name(label: str) -> str:
    """Reduce a label to its lower-case letters and digits, without its number or its unit."""
    return re.sub(
        r"[\W_]+", "", re.sub(r"^\d+[a-z]?[.)] |(?<=.)[(\[].*[)\]]", "", label).casefold()
    )


@lru_cache(maxsize=4096)
def _rank(label: str) -> int:
    plain = plain_name(label)
    return next((i for i, names in enumerate(_PRICES) if names.fullmatch(plain)), _NO_PRICE)


def words(label: str) -> list[str]:
    """Cut a label at its punctuation, and before each capital that starts a word."""
    return _BOUNDARY.split(label)


def is_price(label: str) -> bool:
    """Tell whether a label names a price that could be the series."""
    return _rank(label) < _NO_PRICE


def is_field(label: str) -> bool:
    """Tell whether a label names any of the usual columns of one asset."""
    plain = plain_name(label)
    return is_price(label) or bool(_VOLUME.fullmatch(plain) or _RANGE.fullmatch(plain))


def describe(table: int, labels: dict[int, list[str]]) -> list[Column]:
    """Return a table's columns, from the labels at each position."""
    depth = max(map(len, labels.values()), default=0)
    counts: dict[str, int] = defaultdict(int)
    for label in (label for own in labels.values() for label in set(own)):
        counts[label] += 1

    def fields_in(row: int) -> tuple[int, int]:
        found = [own[row] for own in labels.values() if own[row:] and is_field(own[row])]
        return len(found), len(set(found))

    row, columns = max(range(depth), key=fields_in, default=0), []
    for position, own in labels.items():
        field = own[row] if own[row:] and is_field(own[row]) else ""
        distinct = sorted((x for x in own if counts[x] == 1), key=is_price)
        name = distinct[-1] if distinct else " ".join(own) or f"column {position + 1}"
        owner = tuple(x for i, x in enumerate(own) if not (field and i == row))
        columns.append(Column(table, position, name, tuple(own), owner, field))
    return _with_flat_names(columns) if depth == 1 else columns


def _cuts(label: str, field_last: bool) -> Iterator[tuple[str, str]]:
    """Yield each way to cut a label into an owner and a field, the longest field first."""
    for mark in list(_BOUNDARY.finditer(label))[:: 1 if field_last else -1]:
        head, tail = (x.strip(_PUNCTUATION) for x in (label[: mark.start()], label[mark.end() :]))
        if head and tail:
            yield (head, tail) if field_last else (tail, head)


def _with_flat_names(columns: list[Column]) -> list[Column]:
    """Cut labels such as AAA.Close or Close_AAA, all of them on the same side."""
    bare = {plain_name(x.field) for x in columns if x.field}

    def cut(field_last: bool) -> tuple[tuple[int, int], list[Column]]:
        cuts = {x: list(_cuts(x.name, field_last)) for x in columns if x.labels and not x.field}
        known = {x: c for x in cuts if (c := next((c for c in cuts[x] if is_field(c[1])), None))}
        fields = defaultdict(set)
        for owner, field in known.values():
            fields[owner].add(plain_name(field))
        # Beside a plain Close, "Bid Close" is no asset, unless Bid has all the same fields.
        owners = {
            owner: min(map(_rank, own))
            for owner, own in fields.items()
            if any(map(is_price, own))
            and not RETURN_NAME.search(plain_name(owner))
            and (not any(map(is_price, bare)) or (own >= bare and len(own) > 1))
        }
        found = []
        for x in columns:
            pairs = [known[x]] if x in known else cuts.get(x, ())
            pair = next((pair for pair in pairs if pair[0] in owners), None)
            found.append(x._replace(owner=pair[:1], field=pair[1]) if pair else x)
        best = min(owners.values(), default=_NO_PRICE)
        return (-best, sum(not is_field(owner) for owner in owners)), found

    return max(map(cut, (True, False)), key=lambda x: x[0])[1]


def prices(
    columns: list[Column], sample: Sample, is_many: bool, note: Callable[[str], None]
) -> list[Column]:
    """Keep each asset's adjusted close, else its close, else its price.

    A column of which nothing is known is an asset. ``is_many`` says that several are expected.
    """
    chosen = best_named(columns)
    if not chosen:
        chosen = _by_values(columns, sample, note) or columns
    elif any(x.owner and len(x.labels) == 1 for x in chosen):
        unknown = [x for x in columns if not x.field]
        # In NAV.c and NAV.v the word that is known is the ticker.
        is_doubtful = all(_rank(x.field) == _PRICE for x in chosen) and not all(
            is_field(x.field) for x in columns
        )
        if is_doubtful and len({x.owner for x in columns}) == 1:
            turned = [x._replace(owner=(x.field,), field="") for x in columns if x not in chosen]
            if _are_tickers(chosen, chosen + turned, sample, is_many):
                return sorted(turned + [x._replace(owner=(x.field,), field="") for x in chosen])
        chosen = (_by_values(columns, sample, note) if is_doubtful else []) or chosen + unknown
    elif _are_tickers(chosen, columns, sample, is_many):
        chosen = [x._replace(owner=x.labels, field="") for x in columns]
    else:
        # A table beside the others is another asset, whatever its column is called.
        tables = {x.table for x in chosen}
        chosen += [x for x in columns if x.table not in tables and not x.field]
        is_lone = sum(bool(x.field) for x in columns) == len(chosen) == 1 < len(columns)
        if is_many and is_lone and _rank(chosen[0].field) == _PRICE:
            note(f"{chosen[0].name!r} is taken as a price, and the other columns are left out")
    kept = [x for x in chosen if not (_is_named_volume(x) and _move(sample(x)) > _ERRATIC)]
    return sorted(kept or chosen)


def best_named(columns: list[Column]) -> list[Column]:
    """Keep of each owner the columns with the best name of a price."""
    best: dict[tuple, int] = defaultdict(lambda: _PRICE)
    for x in columns:
        best[x.table, x.owner] = min(best[x.table, x.owner], _rank(x.field))
    return [x for x in columns if _rank(x.field) == best[x.table, x.owner]]


def _is_named_volume(column: Column) -> bool:
    found = words(" ".join(column.labels))
    return not is_price(column.field) and any(_VOLUME.fullmatch(x.casefold()) for x in found)


def _median(values: np.ndarray) -> float:
    values = np.abs(values[np.isfinite(values)])
    return float(np.median(values)) if values.size else np.nan


def _move(values: np.ndarray) -> float:
    """Return the median size of a log return; NaN if the values cannot be prices."""
    return np.nan if (values < 0).any() else _median(np.diff(np.log(values)))


def _are_tickers(
    chosen: list[Column], columns: list[Column], sample: Sample, is_many: bool
) -> bool:
    """Tell whether NAV or LAST, say, is one of several assets, as most other columns then are."""
    others = [x for x in columns if x not in chosen]
    # One series is asked for, and a column that is called Close or Price is plainly it.
    is_plain = not is_many and not any(
        plain_name(x.field) in ("nav", "last")
        or (_rank(x.field) == _PRICE and all(y.name.isupper() for y in columns))
        for x in chosen
    )
    if is_plain:
        return False

    def is_apart(values: np.ndarray, price: np.ndarray) -> bool:
        if (price < 0).any():
            return bool((values < 0).any())
        moves = np.diff(np.log([values, price]))
        moves = moves[:, np.isfinite(moves).all(axis=0)]
        follows = _median(np.log(values / price)) < 1.5 * _move(price)
        return 0 < _move(values) < _ERRATIC and not (follows or np.corrcoef(moves)[0, 1] > 0.95)

    known = [x for x in columns if x.field]
    if len(known) > 2 and 4 * len(known) > len(columns):
        # These are one asset's fields, unless OPEN and LOW, say, go their own ways too.
        priced = [x for x in known if not _VOLUME.fullmatch(plain_name(x.field))]
        if (
            len(priced) < 3
            or any(_rank(x.field) < _PRICE for x in priced)
            or not all(is_apart(sample(x), sample(y)) for x, y in permutations(priced, 2))
        ):
            return False
    seen = [x for x in others[:40] if np.isfinite(sample(x)).any()]
    apart = [
        x
        for x in seen
        if not _VOLUME.fullmatch(plain_name(x.field))
        and _rank(x.field) >= _PRICE
        and all(is_apart(sample(x), sample(y)) for y in chosen)
    ]
    return 2 * len(apart) >= len(seen) > 0 or bool(others and not seen and is_many)


def _by_values(columns: list[Column], sample: Sample, note: Callable[[str], None]) -> list[Column]:
    """Find a price for each owner, under any way to tell the owners from the labels."""
    readings: list[Callable[[Column], Sequence[str]]] = [
        lambda x: x.labels[:1],
        lambda x: x.labels[-1:],
        lambda x: [owner for owner, _ in _cuts(x.name, True)][-1:],
        lambda x: [owner for owner, _ in _cuts(x.name, False)][-1:],
        lambda x: (),
    ]
    for owner_of in readings:
        groups, found = defaultdict(list), []
        for x in columns:
            groups[x.table, tuple(owner_of(x))].append(x)
        for (_, owner), group in groups.items():
            if (price := _price_among(group, sample)) is None:
                break
            found.append(price._replace(owner=owner, field="price"))
        else:
            note(f"by its values {found[0].name!r} is the price (pass column= if it is not)")
            return found
    return []


def _price_among(group: list[Column], sample: Sample) -> Column | None:
    """Return the close of a bar, or the one price among volumes."""
    if found := bar(group, sample):
        return found["close"]
    if not 1 < len(group) <= _MOST_FIELDS or sample(group[0]).size < _FEWEST_ROWS:
        return None
    steady = [x for x in group if not _move(sample(x)) > _ERRATIC]
    return steady[0] if len(steady) == 1 and _move(sample(steady[0])) < _ERRATIC / 3 else None


def bar(group: list[Column], sample: Sample) -> dict[str, Column]:
    """Find an open, a high, a low and a close by their values; nothing if there are none.

    The high and the low stand side by side, which the ends of a yield curve do not. The open is
    within a usual move of a close, which another asset is not.
    """
    if not 4 <= len(group) <= _MOST_FIELDS:
        return {}
    values = np.array([sample(x) for x in group])
    values = values[:, np.isfinite(values[np.isfinite(values).any(axis=1)]).all(axis=0)]
    if values.shape[1] < _FEWEST_ROWS:
        return {}
    above = (values[:, None] >= values[None]).mean(axis=2) >= 0.95

    def gap(first: int, last: int, lag: int) -> float:
        """Return how far an open is from the close ``lag`` rows earlier, in mean moves."""
        distance = np.abs(values[first, lag:] - values[last, : values.shape[1] - lag]).mean()
        return distance / np.abs(np.diff(values[last])).mean()

    for high, low in (x for x in permutations(range(len(group)), 2) if abs(x[0] - x[1]) == 1):
        inner = [
            int(i) for i in np.flatnonzero(above[high] & above[:, low]) if i not in (high, low)
        ]
        pairs = [x for x in permutations(inner, 2) if min(gap(*x, 0), gap(*x, 1)) < 1]
        if above[low, high] or not pairs or not _move(values[high]) < _ERRATIC * 2:
            continue
        first, last = min(pairs, key=lambda x: gap(x[0], x[1], 1))
        if gap(first, last, 1) > 0.7 * gap(last, first, 1):
            # The values leave it open. Vendors put the open next to the high and the low, first.
            first, last = sorted(sorted(inner, key=lambda i: abs(2 * i - high - low))[:2])
            letters = {x.casefold(): i for i in inner for x in words(group[i].name)}
            if letters.keys() >= {"o", "c"}:
                first, last = letters["o"], letters["c"]
        places = {"open": first, "high": high, "low": low, "close": last}
        return {field: group[i] for field, i in places.items()}
    return {}
