"""What came of one try at sending. A server may echo a secret in what it says, so only its status is ever reported."""

from http import HTTPStatus
from http.client import responses
from typing import Literal, NamedTuple

_PASSING = HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_EARLY, HTTPStatus.TOO_MANY_REQUESTS


class Answer(NamedTuple):
    """A try that has failed is worth another, and one that was refused is not."""

    outcome: Literal["delivered", "refused", "failed"]
    detail: str
    retry_after: float = 0


def http_answer(status: int, retry_after: float = 0) -> Answer:
    """Return what an HTTP status means."""
    detail = f"status {status} {responses.get(status, '')}".strip()
    if 200 <= status < 300:
        return Answer("delivered", detail)
    if status >= 500 or status in _PASSING:
        return Answer("failed", detail, retry_after)
    return Answer("refused", f"{detail}, and redirects are not followed" if 300 <= status < 400 else detail)
