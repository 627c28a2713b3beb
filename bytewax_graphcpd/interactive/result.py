"""What `run` and a `Monitor` return."""

import html
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.incidents.events import Event
from bytewax_graphcpd.interactive import frames
from bytewax_graphcpd.model.runner import Scored

_REPORT_HEIGHT = 1080


@dataclass(frozen=True)
class Result:
    """What `run` or a `Monitor` found. A notebook shows it as the report.

    :arg scores: Ticks × vertices of statistic ÷ threshold, so that 1 or more is a flag. They are NaN during a warm-up,
        and in the order of the model's graph. For `graph-stream` there is a row for each graph: the score of the
        window that it completes, and its own as an outlier.
    :arg events: The events, in order of time.
    """

    scores: Floats
    events: list[Event]
    # Each result of a run has its own. It is no field, so that a result still unpacks and prints as the two above.
    _scored: ClassVar[Scored | None] = None

    def scores_frame(self, library: str | None = None) -> Any:
        """Return the scores as a data frame, with a column for each vertex.

        :arg library: "pandas" or "polars". The default is that of the input, or else the one that is installed.
        :returns: A frame whose index, or in Polars whose first column, is `time`: the start of each tick, in the zone
            of the input. For `graph-stream`, the columns are `stream`, `change` and `outlier`.

        >>> import networkx as nx, pandas as pd, bytewax_graphcpd as gcpd
        >>> readings = pd.DataFrame({"b": [0, 9], "a": [0, 0]}, pd.date_range("2025-03-01", periods=2, freq="h"))
        >>> result = gcpd.run(gcpd.configure(nx.path_graph("ab"), "cusum", sigma=1, mean=0), readings)
        >>> str(result.scores_frame()["b"].idxmax())
        '2025-03-01 01:00:00'
        """
        return frames.scores_frame(self._source, library)

    def expected_frame(self, library: str | None = None) -> Any:
        """Return each reading beside what the model expected, with a row for each tick and sensor other than a driver.

        :arg library: "pandas" or "polars". The default is that of the input, or else the one that is installed.
        :returns: The columns `time`, `vertex`, `observed`, `expected`, `lower` and `upper`, in each sensor's own units.
            The band from `lower` to `upper` holds 95% of normal readings.

        >>> import networkx as nx, bytewax_graphcpd as gcpd
        >>> result = gcpd.run(gcpd.configure(nx.path_graph("ab"), "cusum", sigma=2, mean=10), [[9, 11], [10, 40]])
        >>> result.expected_frame("pandas").round(1).values[-1].tolist()
        [1, 'b', 40.0, 10.0, 6.1, 13.9]
        """
        return frames.expected_frame(self._source, library)

    def incidents_frame(self, library: str | None = None) -> Any:
        """Return a data frame with a row for each incident, as its last event describes it.

        :arg library: "pandas" or "polars". The default is that of the input, or else the one that is installed.
        :returns: The columns `incident`, `type`, `onset`, `opened`, `closed`, `peak`, `direction`, `score`, `vertices`
            and `merged_into`. `opened` or `closed` is missing if this result does not hold that event.

        >>> import networkx as nx, bytewax_graphcpd as gcpd
        >>> result = gcpd.run(gcpd.configure(nx.path_graph("abc"), "cusum", sigma=1, mean=0), [[0, 0, 0], [0, 0, 40]])
        >>> result.incidents_frame("pandas")[["opened", "peak", "direction"]].values.tolist()
        [[1, 'c', 'up']]
        """
        return frames.incidents_frame(self._source, library)

    def save_report(self, path: str | Path) -> None:
        """Write the report, as one HTML file that needs no network.

        :arg path: Where to write it.
        :returns: None.

        >>> import os, tempfile, networkx as nx, bytewax_graphcpd as gcpd
        >>> result = gcpd.run(gcpd.configure(nx.path_graph(2), "cusum", sigma=1, mean=0), [[0, 0], [0, 40]])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save_report(f"{folder}/report.html")
        ...     os.listdir(folder)
        ['report.html']
        """
        from bytewax_graphcpd.report.writing import write_report  # Work on arrays does not need it.

        write_report(*self._recorded(), Path(path))

    def _repr_html_(self) -> str:
        """Return the report in a frame of its own, where its styles, ids and script cannot touch the notebook's."""
        from bytewax_graphcpd.report.writing import page_of

        try:
            page = page_of(*self._recorded()) if len(self.scores) else None
        except InputError:
            page = None
        if page is None:
            return f"<p>{self._summary()}</p>"
        style = f"width: 100%; height: {_REPORT_HEIGHT}px; border: 0"
        return f'<iframe sandbox="allow-scripts" title="Report" style="{style}" srcdoc="{html.escape(page)}"></iframe>'

    @property
    def _source(self) -> Scored:
        if self._scored is None:
            raise InputError("only a result of run or of a Monitor knows its times and vertices")
        return self._scored

    def _summary(self) -> str:
        incidents = len({event["incident"] for event in self.events})
        return f"{len(self.scores):,} rows scored; {incidents:,} incidents, {len(self.events):,} events"

    def _recorded(self) -> tuple[Any, Any]:
        from bytewax_graphcpd.report.content import About
        from bytewax_graphcpd.report.replaying import recording_from

        return recording_from(self._source), About(self._summary)


def result_of(scored: Scored) -> Result:
    """Return a runner's outcome as a result."""
    result = Result(scored.scores, scored.events)
    object.__setattr__(result, "_scored", scored)
    return result
