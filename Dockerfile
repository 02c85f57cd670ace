FROM python:3.11-bookworm AS build

# These replace Annoy's own flags, whose -march=native crashes on any CPU older than the
# builder's. -ffast-math is left out too: some compilers then return wrong neighbours.
ENV ANNOY_COMPILER_ARGS=-O3,-std=c++14,-fpermissive,-DANNOYLIB_MULTITHREADED_BUILD

WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY stream_valuer stream_valuer
RUN python -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir --no-binary annoy \
        --constraint constraints.txt ".[avro,demo,msk,otlp,plot]"


FROM python:3.11-slim-bookworm

RUN useradd --uid 10001 --user-group --no-create-home --home-dir /data valuer \
    && install -d -o valuer -g valuer /data
COPY --from=build /opt/venv /opt/venv

# Kernels are compiled for the CPU that runs them, so their cache lies on the volume.
ENV PATH=/opt/venv/bin:$PATH \
    NUMBA_CACHE_DIR=/data/kernels \
    STREAM_VALUER_DIR=/data/store \
    STREAM_VALUER_HOST=0.0.0.0 \
    STREAM_VALUER_PORT=8000

USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 8000

HEALTHCHECK --interval=10s --timeout=5s --start-period=5m \
    CMD ["python", "-c", "import http.client, os; worker = http.client.HTTPConnection('127.0.0.1', int(os.environ['STREAM_VALUER_PORT'])); worker.request('GET', '/readyz'); raise SystemExit(worker.getresponse().status != 200)"]

ENTRYPOINT ["stream-valuer"]
CMD ["serve"]
