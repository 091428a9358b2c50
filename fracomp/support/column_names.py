"""What the name of a column says of it. Every word that fracomp knows in a header is here."""

import functools
import re
from collections.abc import Sequence

from fracomp.support.text import key, tidy, unaccented

_START_STEMS = "start begin commencing inicio inizio debut anfang"
"""These mean a start even within an unknown word, as in "StartDt"."""
_WORDS = {
    "date": "date dates data datum fecha dato datetime timestamp",
    "year": "year yr ano anno annee an anio jahr jaar ar aar vuosi rok год 年",
    "month": "month mes mese mois monat maand",
    "week": "week wk weeknum semana sem settimana semaine uge uke vecka viikko tydzien tyden "
    "неделя 週 周",
    "day": "day days dia dias tag tage giorno giorni jour dag",
    "time": "t time",
    "clock": "hour hora ora heure zeit uhrzeit",
    "unit": "second seconds minute minutes hours weeks months years times",
    "period": "period periodo periode zeitraum",
    "number": "number num no nr index numero nummer",
    "start": f"{_START_STEMS} starting beginning beginn from ini desde von",
    "end": "end ending ended to until fim fin fine ende eind hasta bis",
    # Weeks and years of these kinds are not the calendar's.
    "elapsed": "since study trial birth age gestational",
    "per": "per por pro par",
    "iso": "iso",
    "mmwr": "mmwr cdc epi epidemiological epidemiologic epidemiologica epidemiologico",
    "iso week": "kw mw woche wochen",
    "mmwr week": "ew se",
    "week start": "weekof",
}
_ROLE = {word: role for role, words in _WORDS.items() for word in words.split()}
_TIME_ROLES = {"date", "year", "month", "week", "day", "time", "clock", "unit"}
_LAST_PARTS = ("year", "week", "jahr", "woche", "datum")
_TOTAL = re.compile(
    r"(grand |sub)?(tota(l|le|ls|al|lt|ux)|sum|summe|suma|soma|(ins)?gesamt|razem|celkem|yhteensa"
    r"|итого|всего|合計|合计)\b.*"
)
_COUNTS_DAYS = re.compile(r"date|time( .*)? day|(day|time)( number| elapsed.*)?")


def find_column(name: object, names: Sequence[str]) -> int | None:
    """The column with that very name, or else the one that differs only in case and spacing."""
    for plain in (tidy, key, lambda text: key(text.replace("_", " "))):
        found = [j for j, other in enumerate(names) if plain(other) == plain(str(name))]
        if len(found) == 1:
            return found[0]
    return None


def words_of(name: object) -> list[str]:
    """The words of a name, with those of a compound such as "epiweek" or "Meldejahr" apart."""
    text = re.sub(r"week.?of$", "weekof", unaccented(str(name)[:80]))
    return [part for word in re.findall(r"[^\W_]+", text) for part in _parts(word) or [word]]


def roles_of(name: object) -> list[str]:
    """The role of each word in a name: "MMWR report week" gives mmwr, other, week."""
    return " ".join(_ROLE.get(word, "other") for word in words_of(name)).split()


def names_time(name: str) -> bool:
    """Whether a column is plainly one of dates or day numbers, as "Datum" and "time (days)" are."""
    return bool(_COUNTS_DAYS.fullmatch(" ".join(roles_of(name))))


def names_calendar(name: object, unit: str) -> bool:
    """Whether a column may number the calendar's weeks, or its years."""
    roles = set(roles_of(name))
    return unit in roles and not roles & {"day", "elapsed", "per"}


def mentions_time(name: object) -> bool:
    """Whether a name has a word of time, as "study_day" has. "Cases per day" is a rate.

    "data" is the date in Italian and Portuguese, but the values in English.
    """
    roles = set(roles_of(name))
    return bool(roles & _TIME_ROLES) and "per" not in roles and key(name) != "data"


def names_start(name: object) -> bool:
    """Whether a column's dates begin their periods, as those of "week_start" do."""
    text = unaccented(str(name))
    return "start" in roles_of(name) or any(stem in text for stem in _START_STEMS.split())


def is_total(cell: str) -> bool:
    return bool(_TOTAL.fullmatch(unaccented(cell)))


@functools.lru_cache(maxsize=4096)
def _parts(word: str) -> tuple[str, ...]:
    """Split a compound into known words. The result is empty if it is no such compound."""
    if word in _ROLE:
        return (word,)
    for cut in range(len(word) - 2, 2, -1):
        if word[:cut] in _ROLE and (rest := _parts(word[cut:])):
            return (word[:cut], *rest)
    return next(((word[: -len(last)], last) for last in _LAST_PARTS if word.endswith(last)), ())
