"""What the columns of a table of readings are."""

from collections import Counter

from bytewax_graphcpd.errors import InputError

_TIME_NAMES = ("time", "timestamp", "datetime", "date")


class Header:
    """Long if it has `time`, `vertex` and `value`. Otherwise wide: the time, and a column per vertex."""

    def __init__(self, names: list[str], where: str, likely_time: int = 0) -> None:
        lowered = [name.lower() for name in names]
        if len(names) < 2:
            raise InputError(
                f"{where}: expected a comma-separated header, either time,vertex,value "
                f"or the time and then a column per vertex, but found {','.join(names)!r:.80}"
            )
        self.width = len(names)
        self.time = next((lowered.index(name) for name in _TIME_NAMES if name in lowered), likely_time)
        others = [number for number in range(len(names)) if number != self.time]
        name, count = Counter(names[number] for number in others).most_common(1)[0]
        if count > 1:
            raise InputError(f"{where}: the header has {count} columns named {name!r}")
        is_long = {"time", "vertex", "value"} <= set(lowered)
        self.vertex = lowered.index("vertex") if is_long else None
        self.values = [lowered.index("value")] if is_long else others
        self.sensors = [] if is_long else [names[number] for number in others]
        """The ids of a wide table's columns of values."""
