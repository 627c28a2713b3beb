# Kafka, a simulated feed and the job: docker compose -f docker/compose.yaml up --build
# The job prints its events, and serves its live view at http://127.0.0.1:8050 and http://127.0.0.1:9464/metrics.
# After `stop` or `down`, the feed and the job go on from where they were. `down --volumes` starts them afresh.
x-graphcpd: &graphcpd
  build: {context: .., dockerfile: docker/Dockerfile}
  volumes: ["data:/data", "state:/state"]

services:
  kafka:
    image: apache/kafka:4.1.1
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://kafka:9092,CONTROLLER://kafka:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      # The job's saved offsets are into this log, so it must last as long as they do.
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_LOG_RETENTION_MS: -1
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:9092 --list
      interval: 5s
      retries: 30
  simulate:
    <<: *graphcpd
    command: [demo, --keep, /data]
  feed:
    <<: *graphcpd
    command: [replay, /data/readings.csv, --to, "kafka://kafka:9092/sensors", --partitions, "4", --rate, "20", --resume]
    depends_on:
      kafka: {condition: service_healthy}
      simulate: {condition: service_completed_successfully}
  job:
    <<: *graphcpd
    command: [run, --model, /data/model.npz, --input, "kafka://kafka:9092/sensors", --state, /state, --metrics, "0.0.0.0:9464",
              --view, "0.0.0.0:8050"]
    ports: ["127.0.0.1:9464:9464", "127.0.0.1:8050:8050"]
    # It also starts again if the feed has not yet made the topic.
    restart: on-failure
    depends_on:
      feed: {condition: service_started}

volumes:
  data:
  kafka:
  state:
