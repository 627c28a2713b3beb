"""Sends ten minutes of readings for connectors/jobs/ring.csv, in which s4 to s7 rise after eight.

python connectors/producer.py 127.0.0.1:9092 readings
"""

import json
import random
import sys
import time

from kafka import KafkaProducer


def readings(start):
    noise = random.Random(0)
    for second in range(600):
        for sensor in range(24):
            level = 22 if second >= 480 and 4 <= sensor <= 7 else 20
            yield {"vertex": f"s{sensor}", "time": start + second, "value": round(noise.gauss(level, 1), 3)}


if __name__ == "__main__":
    broker, topic = sys.argv[1:]
    with KafkaProducer(bootstrap_servers=broker, acks="all", linger_ms=20) as producer:
        # The key keeps one sensor's readings in order, on one partition.
        sends = [
            producer.send(topic, key=reading["vertex"].encode(), value=json.dumps(reading).encode())
            for reading in readings(int(time.time()) - 600)
        ]
        # flush() does not raise when a send fails, but its future does.
        for send in sends:
            send.get()
    print(f"{len(sends)} readings confirmed")
