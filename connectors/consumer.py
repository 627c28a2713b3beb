"""Prints each event of a topic once.

python connectors/consumer.py 127.0.0.1:9092 alarms
"""

import json
import sys

from kafka import KafkaConsumer

broker, topic = sys.argv[1:]
seen = set()
for record in KafkaConsumer(topic, bootstrap_servers=broker, auto_offset_reset="earliest"):
    event = json.loads(record.value)
    # A job that restarts may send an event again, with the same id.
    if event["id"] not in seen:
        seen.add(event["id"])
        print(event["time"], event["state"], event["type"], event["peak"], event["vertices"], flush=True)
