"""Keeps what Apprise logs for us out of the log, since it quotes URLs and answers, and reads the cause of a failure.

Apprise returns only whether it succeeded. The status or the exception is to be had from nowhere but its log.
"""

import logging
import re
import smtplib
import ssl
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial

from bytewax_graphcpd.connectors.notify.answer import Answer, http_answer

_OAUTH_LOGGERS = "oauthlib.oauth1.rfc5849", "requests_oauthlib.oauth1_auth"
_LOGGERS = "apprise", "urllib3.connectionpool", "urllib3.connection", *_OAUTH_LOGGERS
_HTTP_STATUS = re.compile(r"\berror=(\d{3})\b")
_SMTP_STATUS = re.compile(r"SMTP recipient \S+ was refused: (\d{3})")
_causes: ContextVar[list[Answer] | None] = ContextVar("causes", default=None)


@contextmanager
def overheard() -> Iterator[list[Answer]]:
    """Drop what Apprise logs in this thread, and yield a list that gains each failure that it tells of."""
    _listen()
    token = _causes.set(causes := list[Answer]())
    try:
        yield causes
    finally:
        _causes.reset(token)


@cache
def _listen() -> None:
    for name in _LOGGERS:
        logger = logging.getLogger(name)
        logger.addFilter(partial(_passes, logger.level if name == "apprise" else logging.DEBUG))
    # A mail server's refusal is logged only at this level.
    logging.getLogger("apprise").setLevel(logging.DEBUG)


def _passes(level: int, record: logging.LogRecord) -> bool:
    if (causes := _causes.get()) is None:
        # The program's own use of Apprise is logged as it was before.
        return record.levelno >= (level or logging.root.level)
    if record.name == "apprise":
        causes += _in_error(sys.exception()) or _in_warning(record)
    return False


def _in_error(error: BaseException | None) -> list[Answer]:
    match error:
        case smtplib.SMTPRecipientsRefused():
            return [_smtp_answer(status) for status, _ in error.recipients.values()]
        case smtplib.SMTPResponseException():
            return [_smtp_answer(error.smtp_code)]
        case smtplib.SMTPNotSupportedError():
            return [Answer("failed", "the mail server does not offer the TLS or the login that the URL asks for")]
        case ssl.SSLError():
            return [Answer("failed", f"TLS failed: {error.reason}")]
        case OSError(errno=int(), strerror=str(reason)):
            return [Answer("failed", reason)]
        case OSError():
            return [Answer("failed", f"no answer ({type(error).__name__})")]
    return []


def _in_warning(record: logging.LogRecord) -> list[Answer]:
    text = record.getMessage() if record.levelno >= logging.WARNING else ""
    if found := _SMTP_STATUS.match(text):
        return [_smtp_answer(int(found[1]))]
    if found := _HTTP_STATUS.search(text):
        answer = http_answer(int(found[1]))
        # Some services say no in the body of a 200.
        return [Answer("refused", f"an error under {answer.detail}") if answer.outcome == "delivered" else answer]
    return []


def _smtp_answer(status: int) -> Answer:
    return Answer("refused" if status >= 500 else "failed", f"SMTP status {status}")
