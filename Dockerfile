FROM python:3.12-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY rates rates
COPY streams streams
RUN python -m venv /opt/riderflow && /opt/riderflow/bin/pip install --no-cache-dir .

FROM python:3.12-slim
COPY --from=build /opt/riderflow /opt/riderflow
RUN useradd --system --create-home riderflow
USER riderflow
WORKDIR /home/riderflow
ENV PATH=/opt/riderflow/bin:$PATH PYTHONUNBUFFERED=1
ENTRYPOINT ["riderflow"]
CMD ["worker"]
