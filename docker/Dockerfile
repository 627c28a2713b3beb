# Build from the repository's root: docker build -f docker/Dockerfile -t graphcpd:0.1.0 .
FROM python:3.12-slim AS build
COPY pyproject.toml README.md LICENSE /source/
COPY bytewax_graphcpd /source/bytewax_graphcpd
RUN python -m venv /opt/graphcpd && /opt/graphcpd/bin/pip install --no-cache-dir /source

FROM python:3.12-slim
RUN useradd --uid 10001 --no-create-home graphcpd && install -d -o 10001 -g 10001 /state /data
COPY --from=build /opt/graphcpd /opt/graphcpd
ENV PATH=/opt/graphcpd/bin:$PATH
# The user cannot write beside the package, so each start would compile the loops again.
ENV NUMBA_CACHE_DIR=/state/compiled
USER 10001
ENTRYPOINT ["graphcpd"]
CMD ["--help"]
