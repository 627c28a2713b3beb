"""A plugin by which a job says, as it ends, how much of its processor time went into the code of its view.

Both parts are measured at the same moments, so other work on the machine slows them alike.
"""

import atexit
import sys
import time
from functools import wraps

from bytewax_graphcpd.job.viewing import Pages
from bytewax_graphcpd.report.server import ViewServer

calls = []


def metered(method):
    @wraps(method)
    def timed(*arguments):
        start = time.thread_time()
        try:
            return method(*arguments)
        finally:
            calls.append((time.process_time(), time.thread_time() - start))

    return timed


@atexit.register
def tell():
    own = sum(seconds for _, seconds in calls[1:])
    print(f"view ÷ rest: {own / (calls[-1][0] - calls[0][0] - own) if calls else 0}", file=sys.stderr)


Pages.write_batch = metered(Pages.write_batch)
ViewServer.process_request_thread = metered(ViewServer.process_request_thread)
