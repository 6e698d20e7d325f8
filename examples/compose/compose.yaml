# A broker on PostgreSQL, with the quickstart's topic and group. In this folder:
#
#   export ROWMQ_ADMIN_TOKEN=$(openssl rand -hex 24) POSTGRES_PASSWORD=$(openssl rand -hex 24)
#   docker compose up --build
#
# Keep the password: PostgreSQL stores it in its volume at the first start.
name: rowmq

services:
  rowmq:
    build: ../..
    image: rowmq:0.1.0
    command: [rowmq, serve, --manifests, /etc/rowmq/manifests]
    environment:
      ROWMQ_DATABASE: postgres://rowmq:${POSTGRES_PASSWORD:?set it to letters and digits}@postgres:5432/rowmq
      ROWMQ_ADMIN_TOKEN: ${ROWMQ_ADMIN_TOKEN:?set it to a long random text}
    ports:
      - 127.0.0.1:7450:7450
    volumes:
      - ../quickstart:/etc/rowmq/manifests:ro
    read_only: true
    restart: unless-stopped
    # Running requests get up to 15 s after SIGTERM.
    stop_grace_period: 20s
    depends_on:
      postgres: {condition: service_healthy}

  postgres:
    image: docker.io/library/postgres:15
    environment:
      POSTGRES_USER: rowmq
      POSTGRES_DB: rowmq
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it to letters and digits}
    volumes:
      - postgres:/var/lib/postgresql/data
    restart: unless-stopped
    healthcheck:
      # Over TCP, because the server that initialises the volume answers on its socket too early.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=rowmq]
      interval: 2s
      retries: 30

volumes:
  postgres:
