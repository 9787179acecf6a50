# One image for the scheduler, the workers, the service and the client, which must all have the same code.
# Build it from the repository's root: docker build -f deploy/Dockerfile -t canopycube .
FROM python:3.11-slim-bookworm AS build
RUN python -m venv /opt/canopycube
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY kernels kernels
COPY service service
RUN /opt/canopycube/bin/pip install --no-cache-dir --constraint constraints.txt ".[azure]"

# The oldest processor that the image runs on. x86-64-v3 has AVX2, as Intel's have since 2013 and AMD's since 2015.
FROM python:3.11-slim-bookworm AS amd64
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=$CPU
FROM python:3.11-slim-bookworm AS arm64
ARG CPU=generic
ENV NUMBA_CPU_NAME=$CPU

FROM ${TARGETARCH:-amd64}
# The rasterio wheels take libexpat from the system, and the slim image has none.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home canopy \
    && install --directory --owner canopy /data /cache /opt/kernels
COPY --from=build /opt/canopycube /opt/canopycube
# With no features named, kernels suit the baseline and not the machine that builds the image.
ENV PATH=/opt/canopycube/bin:$PATH \
    NUMBA_CPU_FEATURES="" \
    NUMBA_CACHE_DIR=/opt/kernels \
    CANOPYCUBE_CACHE=/cache/downloads \
    PYTHONUNBUFFERED=1
# Running the demo compiles the kernels, and running it on another grid adds those that warp.
RUN canopycube demo /tmp/demo \
    && canopycube run /tmp/demo/job.toml --output /tmp/demo/warped --set grid.crs=6933 \
    && rm -rf /tmp/demo \
    && chown --recursive canopy /cache /opt/kernels
USER 10001
WORKDIR /data
CMD ["canopycube", "--help"]
