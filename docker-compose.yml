# Set REDIS_PASSWORD and CELERIAC_FLOWER_PASSWORD, then: docker compose up --build --scale summaries=4
# For the HTTP API, also set CELERIAC_API_KEY, and write: docker compose --profile http up
# docs/operations.md explains the rest.
name: celeriac

x-connection: &connection
  CELERIAC_REDIS_URL: redis://:${REDIS_PASSWORD:?set it to letters and digits}@redis:6379/0

x-health: &health
  interval: 15s
  timeout: 10s
  retries: 3
  start_period: 30s

x-service: &service
  build: .
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  depends_on:
    redis:
      condition: service_healthy

x-worker: &worker
  <<: *service
  environment:
    <<: *connection
    # Passed on where they are set. Other variables go in a .env beside the agents file.
    CELERIAC_MODEL:
    OPENAI_API_KEY:
    ANTHROPIC_API_KEY:
    GEMINI_API_KEY:
  volumes:
    - ${AGENTS_DIR:-./deploy}:/agents:ro
  # Time for running steps to finish. Those still running after it are recovered as after a crash.
  stop_grace_period: 2m

services:
  redis:
    image: redis:7
    command: [redis-server, /etc/redis.conf]
    restart: unless-stopped
    configs:
      - source: redis
        target: /etc/redis.conf
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it to letters and digits}
    ports:
      - 127.0.0.1:${REDIS_PORT:-6379}:6379
    volumes:
      - redis-data:/data
    healthcheck:
      <<: *health
      interval: 5s
      test: [CMD, redis-cli, -e, ping]

  turns:
    <<: *worker
    command: [celeriac, worker, /agents/agents.yaml, --role, turns]
    healthcheck:
      <<: *health
      test: [CMD, celeriac, health, --role, turns]

  tools:
    <<: *worker
    command: [celeriac, worker, /agents/agents.yaml, --role, tools]
    healthcheck:
      <<: *health
      test: [CMD, celeriac, health, --role, tools]

  summaries:
    <<: *worker
    command: [celeriac, worker, /agents/agents.yaml, --role, summaries]
    healthcheck:
      <<: *health
      test: [CMD, celeriac, health, --role, summaries]

  api:
    <<: *service
    profiles: [http]
    command: [celeriac, serve, --host, 0.0.0.0, --port, "8484"]
    environment:
      <<: *connection
      # The server refuses to start without it. Asking for it here would bind those who use no profile too.
      CELERIAC_API_KEY: ${CELERIAC_API_KEY:-}
    ports:
      - 127.0.0.1:${API_PORT:-8484}:8484
    healthcheck:
      <<: *health
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8484/health')"]

  flower:
    <<: *service
    command: [celeriac, flower, --host, 0.0.0.0, --port, "5555"]
    environment:
      <<: *connection
      CELERIAC_FLOWER_PASSWORD: ${CELERIAC_FLOWER_PASSWORD:?Flower needs a password}
    ports:
      - 127.0.0.1:${FLOWER_PORT:-5555}:5555
    healthcheck:
      <<: *health
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:5555/healthcheck')"]

  metrics:
    <<: *service
    command: [celeriac, metrics, --host, 0.0.0.0, --port, "9464"]
    environment: *connection
    ports:
      - 127.0.0.1:${METRICS_PORT:-9464}:9464
    healthcheck:
      <<: *health
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/metrics')"]

configs:
  redis:
    content: |
      requirepass ${REDIS_PASSWORD:?set it to letters and digits}
      appendonly yes
      appendfsync always
      save ""
      maxmemory-policy noeviction

volumes:
  redis-data:
