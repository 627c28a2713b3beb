"""The marks by which a row or a record says that its reading is bad: OPC's codes, validity flags and status words."""

import re
from collections.abc import Iterable
from typing import Any

from bytewax_graphcpd.core.errors import warn_once
from bytewax_graphcpd.core.settings import set_flag
from bytewax_graphcpd.inputs.tables.column_names import plain_name, words_of
from bytewax_graphcpd.inputs.tables.input_format import InputFormat, as_word

NO_QUALITY = "none"
USUAL_SPELLINGS = "quality", "Quality", "status", "Status", "statusCode", "StatusCode", "valid", "Good"
"""The fields that some producers send only beside a bad reading."""

_FLAGS = frozenset({"valid", "validity", "isvalid", "good", "isgood"})
_CODES = frozenset({"quality", "qual", "qualitycode", "opcquality", "dataquality", "dataintegrity"})
# These may as well be a machine's state, or something else altogether.
_VAGUE = frozenset({"status", "statuscode", "q"})
_GOOD = frozenset({"good", "ok", "valid", "uncertain", "questionable", "alarm", "unackedalarm", "overridden"})
_BAD = frozenset({"bad", "invalid", "error", "fault", "fail", "failed", "failure", "down", "offline", "stale"})
_BAD |= {"disabled", "null", "timeout"}
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
# OPC DA's codes for uncertain or good, those for uncertain alone, and the first of OPC UA's for bad.
_USABLE, _UNCERTAIN, _BAD_IN_UA = range(64, 256), range(64, 128), 2**31


def names_quality(name: str, of_one: bool = True) -> bool:
    """Say whether a name may be that of the quality `of_one` reading, or else of several.

    A status beside several is their machine's, and "fault" there is just when the readings matter.
    """
    plain = plain_name(name)
    return plain in _FLAGS or plain in _CODES or (of_one and plain in _VAGUE)


def stated_quality(given: InputFormat) -> dict[str, set[str]]:
    """Return the columns or paths that `quality` names, each with any marks that it says are good."""
    stated: dict[str, set[str]] = {}
    for name, _, mark in (each.partition("=") for each in (given.quality or "").split(",") if each):
        stated.setdefault(name.strip(), set()).update([mark.strip().casefold()] if mark else [])
    return {} if given.quality == NO_QUALITY else stated


def _as_code(word: str) -> int | None:
    if re.fullmatch(r"\d{1,10}|0x[0-9a-f]{1,8}", word.lower()):
        return int(word, 16 if "x" in word.lower() else 10)
    return None


class Quality:
    """Reads the marks of one column or field.

    A 0 is bad in OPC DA and good in OPC UA, and "fault" may be a pump's. So such marks count once a good one has come.
    """

    def __init__(self, name: str, good: Iterable[str] = (), is_stated: bool = False) -> None:
        self.name, self._good, last = name, frozenset(good), name.rpartition(".")[2]
        self._plain = plain_name(last) if names_quality(last) else "".join(words_of(name)[-1:])
        self.is_stated = self.is_understood = is_stated
        """Whether it has been stated, or has had a good mark."""
        self._is_vague = self._plain in _VAGUE and not is_stated

    def verdict(self, mark: Any) -> bool | None:
        """Say whether a mark leaves its reading usable, or None if it is empty or unknown."""
        if isinstance(mark, dict):
            mark = mark.get("Symbol", mark.get("Code"))
        if mark is None or not (word := as_word(mark)):
            return None
        if self._good:
            return word.casefold() in self._good
        if (truth := _TRUTHS.get(word.lower())) is not None and (self._plain in _FLAGS or not word.isdigit()):
            return None if self._is_vague and self._plain != "q" else truth
        if (code := _as_code(word)) is not None:
            return self._of_code(code)
        words = words_of(word)
        # "Uncertain, sensor failure" goes by its first word, and "{alarm,fault}" by its worst.
        if words[:1] not in (["good"], ["uncertain"]) and not _BAD.isdisjoint(words):
            return False
        return True if {"".join(words), *words[:1]} & _GOOD else None

    def _of_code(self, code: int) -> bool | None:
        if code >= _BAD_IN_UA or self._plain in _FLAGS:
            return False
        if self._is_vague or self._plain == "statuscode":
            return True if self._plain == "statuscode" and not code else None
        return None if code in _UNCERTAIN and not self.is_understood else code in _USABLE

    def is_bad(self, mark: Any) -> bool:
        """Say whether a mark makes its reading missing, and warn of one that is not understood."""
        verdict = self.verdict(mark)
        self.is_understood |= verdict is True
        if verdict is False and (self.is_understood or self._is_plainly_bad(mark)):
            return True
        if verdict is False or (verdict is None and mark not in (None, "") and not self._is_vague):
            self.warn()
        return False

    def _is_plainly_bad(self, mark: Any) -> bool:
        word = as_word(mark).lower()
        if self._is_vague:
            return isinstance(mark, dict | bool) or word.startswith(("bad", "{")) or word[0].isdigit()
        return self._plain in _FLAGS or (code := _as_code(word)) is None or code >= _BAD_IN_UA

    def warn(self) -> None:
        """Say that some of its marks are not understood, and how to state them."""
        stated, unused = set_flag("quality", f"{self.name}=GOOD_MARK"), set_flag("quality", NO_QUALITY)
        warn_once(
            f"{self.name!r:.60} looks like a reading's quality, and has marks that are not understood, so those "
            f"readings are used: give {stated}, or {unused}"
        )
