"""The open incidents, and the choice of which events are news.

An event is no news if it has come before, as after a crash, or if its incident closed long ago. Whether an old
incident has closed shows only further on in the backlog, so its events are withheld until the job has caught up.
"""

import time
from collections import Counter
from collections.abc import Collection
from sqlite3 import Connection

from bytewax_graphcpd.connectors.notify.account import Outcome
from bytewax_graphcpd.connectors.notify.notice import Notice, epoch_seconds, pack, unpack
from bytewax_graphcpd.detectors.registry import REGISTRY
from bytewax_graphcpd.incidents.events import Event

# Far more events than a job makes between two snapshots.
_REMEMBERED_IDS = 100_000
# A job may catch up with a producer that is itself still sending a backlog, so a close gets this much longer to come.
GRACE_SECONDS = 3.0
# How long an incident counts as open when no close is to be expected.
UNATTENDED_SECONDS = 900
_PUT = "INSERT OR REPLACE INTO incidents VALUES (?, ?, ?, ?, ?, ?)"


def is_old(moment: str | float, max_age: float | None) -> bool:
    """Say whether a time is known to be more than `max_age` seconds ago."""
    if max_age is None or (seconds := epoch_seconds(moment)) is None:
        return False
    return time.time() - seconds > max_age


def admit(database: Connection, events: list[Event], max_age: float | None) -> tuple[list[Notice], Counter[Outcome]]:
    """Follow the events' incidents. Return the notices to send now, and counts of those never to be sent."""
    notices, dropped = [], Counter[Outcome]()
    for event in events:
        is_momentary = event["detector"] in REGISTRY and not REGISTRY[event["detector"]].closes_incidents
        follow = _admit_moment if is_momentary else _admit
        notices += follow(database, event, is_old(event["time"], max_age), dropped)
    database.execute("DELETE FROM seen WHERE number <= (SELECT MAX(number) FROM seen) - ?", [_REMEMBERED_IDS])
    return notices, dropped


def _is_new(database: Connection, id_: str) -> bool:
    """Say whether an id comes for the first time, and remember it."""
    return bool(database.execute("INSERT OR IGNORE INTO seen (id) VALUES (?)", [id_]).rowcount)


def _admit(database: Connection, event: Event, old: bool, dropped: Counter[Outcome]) -> list[Notice]:
    name, closes = event["incident"], event["state"] == "close"
    row = database.execute("SELECT notice, withheld, release_at FROM incidents WHERE incident = ?", [name]).fetchone()
    if not _is_new(database, event["id"]) and not (closes and row):
        database.execute("UPDATE incidents SET expires_at = NULL WHERE incident = ?", [name])
        return []
    latest, first, release_at = row or (b"", None, None)
    notice = unpack(latest).followed_by(event) if row else Notice.first(event)
    withheld, news = _withheld(latest, first) if first else [], []
    if (row and not withheld) or not old:
        news, first, release_at = [*withheld, notice], None, None
    elif closes:
        dropped["old"] += len(withheld) + 1
    else:
        # Only the first event and the latest are kept, so that a long backlog takes no room.
        dropped["old"] += len(withheld[1:])
        notice = notice._replace(is_major=any(each.is_major for each in [notice, *withheld[1:]]))
        first = first or pack(notice)
    if closes:
        database.execute("DELETE FROM incidents WHERE incident = ?", [name])
    else:
        database.execute(_PUT, [name, event["type"], pack(notice), first, release_at, None])
    return news


def _admit_moment(database: Connection, event: Event, old: bool, dropped: Counter[Outcome]) -> list[Notice]:
    """Admit an alarm that no close will follow. Those that find one change still going on are announced only once."""
    change, expires_at = str(event.get("continues") or event["incident"]), time.time() + UNATTENDED_SECONDS
    if not _is_new(database, event["id"]):
        return []
    if old:
        dropped["old"] += 1
        return []
    if not _is_new(database, f"change {change}"):
        dropped["continued"] += 1
        database.execute("UPDATE incidents SET expires_at = ? WHERE incident = ?", [expires_at, change])
        return []
    notice = Notice.first(event)
    database.execute(_PUT, [change, event["type"], pack(notice), None, None, expires_at])
    return [notice]


def _withheld(latest: bytes, first: bytes) -> list[Notice]:
    return [unpack(stored) for stored in dict.fromkeys([first, latest])]


def begin_grace(database: Connection) -> None:
    """Set the time of release for the withheld incidents, since the job has caught up and they are still open."""
    query = "UPDATE incidents SET release_at = ? WHERE withheld NOTNULL AND release_at ISNULL AND expires_at ISNULL"
    database.execute(query, [time.monotonic() + GRACE_SECONDS])


def release(database: Connection, now: float) -> list[Notice]:
    """Return the withheld notices whose grace is over at a time on the monotonic clock."""
    query = "SELECT notice, withheld FROM incidents WHERE release_at <= ? ORDER BY rowid"
    if rows := database.execute(query, [now]).fetchall():
        database.execute("UPDATE incidents SET withheld = NULL, release_at = NULL WHERE release_at <= ?", [now])
    return [notice for row in rows for notice in _withheld(*row)]


def expire(database: Connection) -> list[Notice]:
    """Forget the incidents that no close will come for, and return a close for each that was announced."""
    now = time.time()
    if rows := database.execute("SELECT notice, withheld FROM incidents WHERE expires_at <= ?", [now]).fetchall():
        database.execute("DELETE FROM incidents WHERE expires_at <= ?", [now])
    notices = [unpack(stored) for stored, withheld in rows if not withheld]
    # If the dataflow does find one again after all, that is news.
    database.executemany("DELETE FROM seen WHERE id = ?", [[notice.event["id"]] for notice in notices])
    return [notice.followed_by(notice.event | {"state": "close"}) for notice in notices]


def announced(database: Connection) -> list[Notice]:
    """Return the latest notice of each open incident that is not withheld."""
    return [unpack(stored) for (stored,) in database.execute("SELECT notice FROM incidents WHERE withheld ISNULL")]


def awaiting_close(database: Connection) -> dict[str, str]:
    """Return the type of each incident that the dataflow is known to be following."""
    return dict(database.execute("SELECT incident, type FROM incidents WHERE expires_at ISNULL"))


def doubt_all_but(database: Connection, followed: Collection[str]) -> None:
    """Have the other incidents expire, unless the dataflow makes an event of theirs again."""
    doubted = [(time.time() + UNATTENDED_SECONDS, name) for name in awaiting_close(database) if name not in followed]
    database.executemany("UPDATE incidents SET expires_at = ?, release_at = NULL WHERE incident = ?", doubted)
