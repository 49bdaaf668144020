# Build from the checkout's root: docker build -f deploy/Dockerfile -t nncusum-stream .
# It needs BuildKit, which sets TARGETARCH.

FROM python:3.12-slim AS build
RUN python -m venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH PIP_NO_CACHE_DIR=1
# First, or the next step would bring the build of torch for GPUs, which is ten times as large.
RUN pip install torch --index-url https://download.pytorch.org/whl/cpu
COPY pyproject.toml README.md /source/
COPY nncusum_stream /source/nncusum_stream
RUN pip install "/source[protobuf]"

# The detector is compiled into the image, for a fixed level of processor. This one needs AVX2; on
# an older machine, set NUMBA_CPU_NAME=generic, and it compiles at the start.
FROM python:3.12-slim AS for-amd64
ENV NUMBA_CPU_NAME=x86-64-v3

FROM python:3.12-slim AS for-arm64
ENV NUMBA_CPU_NAME=generic

FROM for-${TARGETARCH}
COPY --from=build /opt/venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH MPLCONFIGDIR=/tmp/matplotlib
ENV NUMBA_CPU_FEATURES="" NUMBA_CACHE_DIR=/opt/kernels
RUN python -m nncusum_stream.detection.compile && chmod -R a+rX /opt/kernels
USER 10001:10001
EXPOSE 6066
ENTRYPOINT ["nncusum-stream"]
CMD ["worker"]
