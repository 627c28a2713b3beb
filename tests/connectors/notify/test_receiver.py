"""URLs are only parsed here, and nothing is sent."""

import traceback

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bytewax_graphcpd import InputError
from bytewax_graphcpd.connectors.notify.receiver import parse_receivers

SECRET = "hunter2"


@pytest.mark.parametrize(
    ("given", "name", "url"),
    [
        ("http://127.0.0.1:81/a b/é?k=%2F", "http://127.0.0.1:81", "http://127.0.0.1:81/a%20b/%C3%A9?k=%2F"),
        ("HTTPS://me:pw@[::1]/x", "https://[::1]", "https://[::1]/x"),
        ("alertmanager://127.0.0.1", "alertmanager://127.0.0.1:9093", "http://127.0.0.1:9093/api/v2/alerts"),
        ("alertmanager+https://[::1]:1/am/", "alertmanager+https://[::1]:1", "https://[::1]:1/am/api/v2/alerts"),
        ("alertmanager://127.0.0.1:1/api/v2/alerts", "alertmanager://127.0.0.1:1", "http://127.0.0.1:1/api/v2/alerts"),
    ],
)
def test_a_url_is_named_by_its_host_alone(given, name, url):
    (receiver,) = parse_receivers(given)
    assert (receiver.name, receiver.url) == (name, url)


def test_a_secret_url_is_named_by_where_it_is_kept_and_keeps_its_queue_when_it_changes(monkeypatch):
    monkeypatch.setenv("HOOK", "http://127.0.0.1:1/first\n")
    (first,) = parse_receivers("env:HOOK")
    monkeypatch.setenv("HOOK", "http://127.0.0.1:1/second")
    (second,) = parse_receivers("env:HOOK")
    assert (first.name, first.url, first.key) == ("env:HOOK", "http://127.0.0.1:1/first", second.key)
    assert "first" not in repr(first)


def test_a_service_is_named_by_its_scheme_and_a_channel_is_no_option():
    plain, named = parse_receivers([f"slack://T0/B0/{SECRET}/#ops?footer=no", f"slack://T0/B0/{SECRET}/#ops#name=chat"])
    assert (plain.name, named.name, named.url) == ("slack://", "chat", f"slack://T0/B0/{SECRET}/#ops")
    assert SECRET not in repr([plain, named])


@pytest.mark.parametrize(
    "url",
    [
        "https://hooks.slack.com.example/services/1",
        "https://plant.example/hooks.slack.com/services/1",
        "https://hooks.slack.com/triggers/1",
        "https://prod-1.westus.logic.azure.com/workflows/1/triggers/When_a_request_comes/paths/invoke",
    ],
)
def test_an_address_that_is_only_like_a_chats_is_a_plain_webhook(url):
    assert [each.kind for each in parse_receivers(url)] == ["event"]


def test_two_receivers_on_one_host_have_names_of_their_own():
    found = parse_receivers(["http://127.0.0.1:1/a", "http://127.0.0.1:1/b"])
    assert [each.name for each in found] == ["http://127.0.0.1:1 (1)", "http://127.0.0.1:1 (2)"]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (f"ftp://127.0.0.1/{SECRET}", "must begin with http://"),
        (SECRET, "must begin with"),
        (f"http://me:{SECRET}/x@127.0.0.1", "wrong host or port"),
        (f"http://[{SECRET}", "wrong host or port"),
        (f"http:///{SECRET}", "no host"),
        (f"http://127.0.0.1#token={SECRET}", "give it as env:NAME or file:PATH"),
        (f"http://127.0.0.1#{SECRET}", "may have token="),
        (f"http://127.0.0.1/{SECRET}#token=env:NOT_SET_ANYWHERE", "NOT_SET_ANYWHERE, which is not set"),
        ("http://127.0.0.1#token=env:TWO_LINES", "one line of ASCII"),
        (f"http://me:{SECRET}@127.0.0.1#token=env:TWO_LINES", "both a token and a user"),
        ("env:TWO_LINES", "must begin with"),
        ("file:absent", "cannot read absent"),
        ("http://127.0.0.1#label.team=a", "labels are for Alertmanager"),
        ("alertmanager://127.0.0.1#label.incident=a", "cannot set the label incident"),
        ("alertmanager://127.0.0.1#label.my-team=a", "label.NAME="),
        ("http://127.0.0.1#ca_file=x", "no TLS"),
        ("https://127.0.0.1#ca_file=absent", "cannot read a certificate from absent"),
        ([f"http://127.0.0.1/{SECRET}"] * 2, "the same URL twice"),
        (f"htps://127.0.0.1/{SECRET}", "or a scheme of Apprise"),
        (f"slack://{SECRET}", r"Apprise cannot use notify URL 1 \(slack://\)"),
        (f"mailto://me:{SECRET}@127.0.0.1?from=a@plant.example&to=nobody", "no valid address"),
        (f"mmost://127.0.0.1/{SECRET}#nmae=a", "may have token="),
        (f"mmost://127.0.0.1/{SECRET}#token=env:HOME", "token and ca_file are for webhooks"),
        (f"http://127.0.0.1#name={SECRET}/", "only letters"),
        (["http://127.0.0.1/1#name=a", "http://127.0.0.1/2#name=a"], "two receivers named a"),
        (f"http://127.0.0.1#format={SECRET}", "event, slack, teams, discord"),
        ("alertmanager://127.0.0.1#format=slack", "format is for http"),
        ("http://127.0.0.1#min_firing=1m", "min_firing is for Alertmanager"),
        (f"alertmanager://127.0.0.1#min_firing={SECRET}", "must be a duration"),
        ("alertmanager://127.0.0.1#min_firing=1h", "under an hour"),
        ([{"url": SECRET}], "a list of URLs"),
    ],
)
def test_a_wrong_url_is_explained_and_not_quoted(given, cause, monkeypatch):
    monkeypatch.setenv("TWO_LINES", f"{SECRET}\nmore")
    with pytest.raises(InputError, match=cause) as raised:
        parse_receivers(given)
    assert SECRET not in "".join(traceback.format_exception(raised.value))


@given(st.sampled_from(["http://", "alertmanager://", "https://127.0.0.1"]), st.text(":/?#@[]%=& .a1é\n\0"))
def test_any_text_is_a_sendable_url_or_an_input_error(start, rest):
    try:
        (receiver,) = parse_receivers(start + rest)
    except InputError:
        return
    assert receiver.url.isascii() and receiver.url.isprintable() and " " not in receiver.url
