# Build from the root of the repository: docker build -f docker/Dockerfile -t mdm .
# The base is Debian because the embedded Valkey has no wheel for musl.
FROM python:3.11-slim

# Any user id may write to /data, and nothing else need be writable.
RUN useradd --uid 10001 --home-dir /data mdm && install -d -o mdm -g mdm -m 1777 /data

COPY pyproject.toml README.md /src/
COPY mdm_core /src/mdm_core
COPY mdm_client /src/mdm_client
COPY service /src/service
RUN pip install --no-cache-dir "/src[logs]"

# HOME takes the kernels that another kind of processor needs.
ENV MDM_HOST=0.0.0.0 MDM_PORT=8000 MDM_DATA_DIR=/data NUMBA_CACHE_DIR=/opt/kernels HOME=/data
# Compile the kernels now, so that a container on the same kind of processor starts in seconds.
RUN python -c "from mdm_core import warm_up; warm_up()" && chmod -R a+rX /opt/kernels

USER 10001
# Python puts temporary files here if /tmp is read-only.
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=10s --start-period=180s \
    CMD ["python", "-c", "import http.client; from service.settings import Settings; c = http.client.HTTPConnection('127.0.0.1', Settings.load().port); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["mdm"]
CMD ["serve"]
