"""A Quix Streams application that keeps an EWMA for each sensor. Prints the seconds from its first record to its last.

Arguments: the broker, the topic, "a dict" or else Quix's state store, and how many records to take.
"""

import sys
import time
import uuid

from quixstreams import Application

broker, topic, kept_in, count = sys.argv[1:]
averages, times, seen = {}, [], 0


def in_store(reading, state):
    state.set("average", average := 0.9 * state.get("average", 0) + 0.1 * reading["data"]["bar"])
    return average


def in_dict(reading):
    sensor = reading["device"]["id"]
    averages[sensor] = average = 0.9 * averages.get(sensor, 0) + 0.1 * reading["data"]["bar"]
    return average


def tally(_):
    global seen
    seen += 1
    if seen in (1, int(count)):
        times.append(time.perf_counter())
    if seen == int(count):
        application.stop()


application = Application(broker, consumer_group=uuid.uuid4().hex, auto_offset_reset="earliest", loglevel="ERROR")
readings = application.dataframe(application.topic(topic))
(readings.apply(in_dict) if kept_in == "a dict" else readings.apply(in_store, stateful=True)).update(tally)
application.run()
print(times[1] - times[0])
