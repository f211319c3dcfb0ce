# Any image with Python 3.11 or later, as `python` with its venv module.
ARG BASE=python:3.12-slim

FROM ${BASE} AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY cma_neuro cma_neuro
RUN python -m venv /opt/cma-neuro && /opt/cma-neuro/bin/pip install --no-cache-dir .

FROM ${BASE}
COPY --from=build /opt/cma-neuro /opt/cma-neuro
ENV PATH=/opt/cma-neuro/bin:$PATH PYTHONNOUSERSITE=1
LABEL org.opencontainers.image.title="cma-neuro" \
      org.opencontainers.image.description="Mediation analysis for task fMRI" \
      org.opencontainers.image.licenses="BSD-3-Clause"
WORKDIR /tmp
ENTRYPOINT ["cma-neuro"]
