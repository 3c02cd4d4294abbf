FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY shared/ shared/
COPY tasks/ tasks/
COPY workers/ workers/
RUN python -m venv /opt/celeriac && /opt/celeriac/bin/pip install --no-cache-dir ".[azure,bedrock,vertex,http,mcp,otel]"

FROM python:3.11-slim
COPY --from=build /opt/celeriac /opt/celeriac
RUN useradd --uid 10001 --create-home celeriac
ENV PATH=/opt/celeriac/bin:$PATH PYTHONUNBUFFERED=1
USER 10001
WORKDIR /home/celeriac
CMD ["celeriac", "--help"]
