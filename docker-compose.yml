# Put MDM_TOKENS=admin:SECRET in a file .env beside this one, then: docker compose up --build
services:
  mdm:
    build:
      context: .
      dockerfile: docker/Dockerfile
    environment:
      MDM_REDIS_URL: redis://redis:6379
      # The port is open beyond loopback, so the service refuses to start without tokens.
      # Demanding them here would make `docker compose down` need them too.
      MDM_TOKENS: ${MDM_TOKENS:-}
      MDM_WORKERS: ${MDM_WORKERS:-2}
    ports:
      - "8000:8000"
    depends_on:
      redis:
        condition: service_healthy
    init: true
    read_only: true
    restart: unless-stopped
    stop_grace_period: 20s

  # It has no password, and so no published port.
  redis:
    image: redis:7.2
    command: [redis-server, --appendonly, "yes", --appendfsync, always, --save, "", --maxmemory-policy, noeviction]
    volumes:
      - redis-data:/data
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s
      start_period: 60s
    restart: unless-stopped

volumes:
  redis-data:
