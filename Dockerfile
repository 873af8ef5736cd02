FROM python:3.11-slim AS build
ARG EXTRAS=serve,gateway,postgres,vault,otel
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY bimark_provenance bimark_provenance
COPY migrations migrations
RUN python -m venv /opt/bimark \
    && /opt/bimark/bin/pip install --no-cache-dir --constraint constraints.txt ".[$EXTRAS]"

FROM python:3.11-slim
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 --create-home bimark \
    && install -d -o bimark -m 700 /var/lib/bimark /var/lib/bimark-writer
COPY --from=build /opt/bimark /opt/bimark
ENV PATH=/opt/bimark/bin:$PATH BIMARK_HOME=/var/lib/bimark
USER 10001
EXPOSE 8750 8760
HEALTHCHECK CMD ["python", "-c", "import httpx; httpx.get('http://127.0.0.1:8750/ready', timeout=15, trust_env=False).raise_for_status()"]
CMD ["bimark", "serve", "--host", "0.0.0.0"]
