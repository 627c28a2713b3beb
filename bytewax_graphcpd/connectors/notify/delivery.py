"""Sends one notice to a receiver, in the form that it takes."""

from collections.abc import Callable

from bytewax_graphcpd.connectors.notify.answer import Answer
from bytewax_graphcpd.connectors.notify.chat import BODIES
from bytewax_graphcpd.connectors.notify.message import Origin, as_message
from bytewax_graphcpd.connectors.notify.notice import Notice
from bytewax_graphcpd.connectors.notify.posting import Poster
from bytewax_graphcpd.connectors.notify.receiver import Receiver
from bytewax_graphcpd.connectors.notify.services import Service


def delivery_to(receiver: Receiver, origin: Origin) -> Callable[[Notice], Answer]:
    """Return a function that makes one try at sending a notice to any receiver but Alertmanager."""
    if receiver.kind == "service":
        service = Service(receiver.url, receiver.name)
        return lambda notice: service.send(notice, as_message(notice, origin))
    poster = Poster(receiver)
    if body_of := BODIES.get(receiver.kind):
        return lambda notice: poster.post(body_of(as_message(notice, origin).without_markup()))
    return lambda notice: poster.post(notice.event, notice.event["id"])
