# docker compose up --build                     Kafka, Redis and a worker
# docker compose up --scale worker=4            more workers
# docker compose --profile demo up --build      with made-up data
name: nncusum-stream

x-client: &client
  build: {context: ., dockerfile: deploy/Dockerfile}
  depends_on:
    kafka: {condition: service_healthy}
    redis: {condition: service_healthy}

x-environment: &environment
  NNCUSUM_BROKER: kafka:19092
  NNCUSUM_REDIS: redis://redis:6379
  NNCUSUM_PARTITIONS: "4"

services:
  kafka:
    image: apache/kafka:4.1.2
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INSIDE://:19092,OUTSIDE://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "localhost:19092"]
      interval: 10s
      timeout: 20s
      retries: 12

  redis:
    image: redis:7
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction]
    ports: ["127.0.0.1:6379:6379"]
    volumes: ["redis:/data"]
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 5s

  worker:
    <<: *client
    command: [worker]
    environment:
      <<: *environment
      NNCUSUM_WEB_HOST: 0.0.0.0
      NNCUSUM_WEB_PORT: "6066"
    # Each worker gets a port of its own: docker compose port worker 6066
    ports: ["127.0.0.1::6066"]
    restart: unless-stopped
    stop_grace_period: 30s

  demo-data:
    <<: *client
    profiles: [demo]
    entrypoint: [sh, -c]
    command:
      - >-
        python -m nncusum_stream.cli.sample reference | nncusum-stream send --reference - &&
        python -m nncusum_stream.cli.sample stream | nncusum-stream send -
    environment: *environment

volumes:
  kafka:
  redis:
