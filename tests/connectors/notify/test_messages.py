"""What people get in chat, by mail and on a pager. Requests for the services' hosts are diverted to stand-ins."""

import json
import logging
import re

import pytest
from aiosmtpd.smtp import AuthResult

from bytewax_graphcpd.connectors.notify.delivery import delivery_to
from bytewax_graphcpd.connectors.notify.message import Origin
from bytewax_graphcpd.connectors.notify.notice import Notice
from bytewax_graphcpd.connectors.notify.receiver import parse_receivers
from tests.support.broker import free_ports
from tests.support.receivers import Webhook, event
from tests.support.running import eventually
from tests.support.services import StandIn, divert, mail_server

VIEW = "https://plant.example/view/"
LINK = f"{VIEW}#incident=x"
TOLD = {"summary": "pump_1 is 4.2 high since 09:30", "peak": "pump_1", "labels": {"team": "water"}}
LIFE = [
    event("x", severity="warning", **TOLD),
    event("x", "update", id="wider", severity="warning", **TOLD),
    event("x", "update", id="risen", severity="critical", **TOLD),
    event("x", "close", severity="critical", reason="recovered", **TOLD),
]
TITLES = [f"{status} in plant: pump_1 and 1 more" for status in ("Warning", "Now critical", "Closed as recovered")]
FLOW = "workflows/1f/triggers/manual/paths/invoke?api-version=1&sp=%2Ftriggers%2Fmanual%2Frun&sig=SECRET"
CHATS = [
    ("slack", "https://hooks.slack.com/services/T0/B0/SECRET"),
    ("discord", "https://discord.com/api/webhooks/1/SECRET?thread_id=2"),
    ("teams", f"https://default1f.2e.environment.api.powerplatform.com:443/powerautomate/automations/direct/{FLOW}"),
    ("teams", f"https://prod-1.westus.logic.azure.com:443/{FLOW}"),
    ("teams", "https://plant.webhook.office.com/webhookb2/1@2/IncomingWebhook/SECRET/3"),
]
PAGERDUTY = f"pagerduty://{'SECRET' * 5}@SECRET"
MATTERMOST = "mmosts://chat.example/SECRET"
NAME = "# <!channel> <@U1> @everyone <at>Bo</at> *b* _i_ ~s~ `c` ||h|| [l](https://a.example) {{DATE(1)}}\n> q\udc80"
MARKUP = (
    "<!channel",
    "<@U1",
    "@everyone",
    "<at>",
    "*b*",
    "_i_",
    "~s~",
    "`c`",
    "||h",
    "](",
    "://a.",
    "{{",
    "\n>",
    "\n# ",
)


@pytest.fixture(autouse=True)
def unthrottled(monkeypatch):
    monkeypatch.setattr("apprise.URLBase.throttle", lambda *_, **__: None)


def words(body):
    """All the text in a body."""
    if isinstance(body, dict | list):
        return "\n".join(map(words, body.values() if isinstance(body, dict) else body))
    return str(body)


def mail_to(address, to="ops@plant.example", login=""):
    return f"mailto://{login}{address}?from=job@plant.example&to={to}&mode=insecure"


@pytest.mark.parametrize(("chat", "url"), CHATS)
def test_a_chat_is_told_when_an_incident_opens_rises_and_closes(start, monkeypatch, chat, url):
    with StandIn(chat) as service:
        divert(monkeypatch, service)
        (notifier := start(url, view_url=VIEW)).submit(LIFE)
        notifier.end()
    for body, title, severity in zip(service.shown, TITLES, ["warning", "critical", "critical"], strict=True):
        assert all(
            part in words(body) for part in (title, TOLD["summary"], f"Severity: {severity}", "team=water", LINK)
        )
    assert {each.path for each in service.heard} == {url[len("https:/") :] + "&wait=true" * (chat == "discord")}
    assert +notifier.accounts[0].outcomes == {"delivered": 3, "skipped": 1}


@pytest.mark.parametrize(("chat", "url"), CHATS[:3])
def test_format_overrules_the_address(start, monkeypatch, chat, url):
    with StandIn(chat) as service:
        divert(monkeypatch, service)
        (notifier := start([f"{url}#format=event", f"{service.url}/proxy#format={chat}"])).submit(LIFE[:1])
        notifier.end()
    (shown,) = service.shown
    assert TITLES[0] in words(shown) and LIFE[0] in [each.body for each in service.heard]


@pytest.mark.parametrize(("chat", "url"), [*CHATS[:3], ("pagerduty", PAGERDUTY)])
def test_a_huge_incident_fits_and_keeps_its_link(start, monkeypatch, chat, url):
    names = [f"{number}{'&' * 5000}" for number in range(100)]
    evidence = [{"vertex": name, "observed": 1, "expected": 2} for name in names[:5]]
    with StandIn(chat) as service:
        divert(monkeypatch, service)
        (notifier := start(url, view_url=VIEW)).submit([event("x", peak=names[0], vertices=names, evidence=evidence)])
        notifier.end()
    (shown,) = service.shown
    assert LINK in words(shown)


@pytest.mark.parametrize(
    "url",
    [
        *(url for _, url in CHATS[:3]),
        MATTERMOST,
        "slack://T0/B0/SECRET/#ops",
        f"discord://{'1' * 18}/{'S' * 64}?format=markdown",
        "gchat://space/key/token",
        "tgram://123456789:SECRET/42",
    ],
)
def test_a_name_is_neither_markup_nor_a_mention(start, hook, monkeypatch, url):
    divert(monkeypatch, hook)
    hook.reply = b'{"ok": true}' if url.startswith("tgram") else b"ok"
    said = {"summary": f"{NAME} is high", "evidence": [{"vertex": NAME, "observed": 1}], "labels": {NAME: NAME}}
    (notifier := start(url, view_url=VIEW)).submit([event("x", peak=NAME, vertices=[NAME], **said)])
    notifier.end()
    (body,) = hook.accepted
    assert "＜!channel＞ ＜＠U1＞ ＠everyone" in words(body) and LINK in words(body)
    assert [markup for markup in MARKUP if markup in words(body)] == []
    assert "discord.com" not in url or body["allowed_mentions"] == {"parse": []}


def test_a_pager_is_paged_again_by_a_rise_and_both_pages_are_resolved(start, monkeypatch, tmp_path):
    with StandIn("pagerduty") as service:
        divert(monkeypatch, service)
        for events in LIFE[:2], LIFE[2:]:
            (notifier := start(PAGERDUTY, tmp_path / "queue", view_url=VIEW)).submit(events)
            notifier.end()
    assert [(each["event_action"], each["dedup_key"]) for each in service.shown] == [
        (action, f"x-{severity}") for action in ("trigger", "resolve") for severity in ("warning", "critical")
    ]
    for page, severity in zip(service.shown, ["warning", "critical"], strict=False):
        assert page["payload"]["severity"] == severity and page["links"] == [{"href": LINK}]
        assert TOLD["summary"] in page["payload"]["summary"]


@pytest.mark.parametrize("url", [CHATS[0][1], PAGERDUTY, MATTERMOST])
def test_a_failure_is_tried_again_a_refusal_is_counted_and_no_secret_shows(
    start, hook, monkeypatch, tmp_path, caplog, url
):
    caplog.set_level(logging.DEBUG)
    divert(monkeypatch, hook)
    hook.script = [(503, {}), (429, {}), (200, {}), (404, {}), (302, {"Location": "/SECRET"})]
    (notifier := start(url, tmp_path / "queue")).submit([event(name) for name in "wxyz"])
    notifier.end()
    assert [re.search(r"Incident: (\w)", words(each.body))[1] for each in hook.heard] == list("wwwxyz")
    assert +notifier.accounts[0].outcomes == {"delivered": 2, "refused": 2}
    assert "status 503" in caplog.text and "refused event x-open with status 404" in caplog.text
    assert "SECRET" not in caplog.text + repr(notifier.accounts) + (tmp_path / "queue").read_text("latin-1")


def test_a_no_in_the_body_of_a_200_is_a_refusal(start, hook, monkeypatch):
    divert(monkeypatch, hook)
    hook.reply = json.dumps({"ok": False, "error": "channel_not_found"}).encode()
    (notifier := start("slack://xoxb-1234-1234-SECRET/#ops")).submit(LIFE[:1])
    notifier.end()
    assert +notifier.accounts[0].outcomes == {"refused": 1}


def test_an_error_inside_apprise_is_a_failure_that_quotes_nothing(monkeypatch):
    def send(*_, **__):
        raise KeyError("SECRET")

    monkeypatch.setattr("apprise.NotifyBase.notify", send)
    answer = delivery_to(*parse_receivers("mmost://127.0.0.1:1/SECRET"), Origin("plant"))(Notice.first(LIFE[0]))
    assert answer[:2] == ("failed", "unexpected KeyError in Apprise")


def test_a_service_that_is_down_is_waited_for(start, caplog):
    caplog.set_level(logging.DEBUG)
    (port,) = free_ports(1)
    (notifier := start(f"mmost://127.0.0.1:{port}/SECRET")).submit(LIFE[:1])
    eventually(lambda: "no answer (ConnectionError)" in caplog.text)
    with Webhook(port=port) as hook:
        notifier.end()
    assert len(hook.accepted) == 1 and "SECRET" not in caplog.text


def test_the_programs_own_use_of_apprise_is_logged_as_before(start, caplog):
    start(mail_to("127.0.0.1:1"))
    logging.getLogger("apprise").warning("theirs")
    logging.getLogger("apprise").debug("their secret")
    assert caplog.messages == ["theirs"]


def test_mail_is_plain_text_with_names_as_they_are(start):
    name = "<b>é</b>@all\r\nBcc: other@plant.example"
    with mail_server() as box:
        (notifier := start(mail_to(box.address), view_url=VIEW)).submit([*LIFE, event("y", peak=name, vertices=[name])])
        notifier.end()
    spelled = r"<b>é</b>@all\r\nBcc: other@plant.example"
    assert [mail["Subject"] for _, mail in box.mails] == [*TITLES, f"Warning in plant: {spelled}"]
    assert {(*to, mail.get_content_type()) for to, mail in box.mails} == {("ops@plant.example", "text/plain")}
    lines = [TOLD["summary"], LINK, "Severity: warning", "Labels: team=water", "Incident: x", "Sensors: a, b"]
    assert box.mails[0][1].get_content().splitlines() == lines


def test_mail_is_tried_again_only_for_whoever_may_yet_take_it(start, caplog):
    with mail_server() as box:
        box.replies = {"busy@plant.example": ["450 later"] * 2, "gone@plant.example": ["550 nobody"] * 3}
        notifier = start(mail_to(box.address, "busy@plant.example,gone@plant.example,ops@plant.example"))
        notifier.submit([event("x"), event("y")])
        notifier.end()
    names = [to.partition("@")[0] for (to,), _ in box.mails]
    assert names[:2] == ["ops", "busy"] and sorted(names[2:]) == ["busy", "gone", "ops"]
    assert +notifier.accounts[0].outcomes == {"refused": 1, "delivered": 1}
    assert "SMTP status 450" in caplog.text and "refused event x-open with SMTP status 550" in caplog.text


@pytest.mark.filterwarnings("ignore:Session.login_data")
def test_mail_waits_across_a_restart_and_a_new_password_and_a_wrong_one_is_refused(start, tmp_path, caplog):
    def check(_server, _session, _envelope, _mechanism, login):
        return AuthResult(success=login.password == b"SECRET-new", handled=False)

    caplog.set_level(logging.DEBUG)
    (port,), queue = free_ports(1), tmp_path / "queue"
    old, new = (mail_to(f"127.0.0.1:{port}", login=f"me:SECRET-{age}@") for age in ("old", "new"))
    (first := start(old, queue)).submit([event("x")])
    eventually(lambda: "Connection refused" in caplog.text)
    first.end(0)
    with mail_server(port, authenticator=check, auth_require_tls=False) as box:
        start(new, queue).end()
        (last := start(old, queue)).submit([event("y")])
        last.end()
    assert len(box.mails) == 1 and "refused event y-open with SMTP status 535" in caplog.text
    ours = [each.getMessage() for each in caplog.records if each.name != "mail.log"]
    assert "SECRET" not in "".join(ours) + queue.read_text("latin-1")


def test_a_rise_is_not_lost_in_a_backlog_or_a_full_queue(start):
    minor = [LIFE[2] | {"id": f"minor-{number}"} for number in range(3)]
    with StandIn("discord") as service:
        notifier = start(f"{service.url}#format=discord", max_age=60)
        notifier.submit([each | {"time": "2020-01-01T00:00:00Z"} for each in [*LIFE[:3], *minor]])
        notifier.checkpoint(is_caught_up=True)
        notifier.end()
    assert [body["content"].splitlines()[0].strip("*") for body in service.shown] == TITLES[:2]
    with Webhook() as hook:
        (notifier := start(hook.url, size=2)).submit([*LIFE[:3], *minor])
        notifier.end()
    assert hook.ids == ["x-open", "risen"]
