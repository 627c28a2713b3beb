import pytest

from bytewax_graphcpd.core.errors import warn_once


@pytest.fixture(params=["kafka-python", "confluent-kafka"])
def client(request):
    warn_once.cache_clear()
    return request.param
