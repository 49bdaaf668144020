# Build from the checkout's root: docker build -f deploy/Dockerfile -t nncusum-stream .
FROM python:3.12-slim AS build
RUN python -m venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH PIP_NO_CACHE_DIR=1
# First, or the next step would bring the build of torch for GPUs, which is ten times as large.
RUN pip install torch --index-url https://download.pytorch.org/whl/cpu
COPY pyproject.toml README.md /source/
COPY nncusum_stream /source/nncusum_stream
RUN pip install "/source[avro]"

FROM python:3.12-slim
COPY --from=build /opt/venv /opt/venv
# numba compiles for the processor that it runs on, so its cache cannot be part of the image.
ENV PATH=/opt/venv/bin:$PATH NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib
USER 10001:10001
EXPOSE 6066
ENTRYPOINT ["nncusum-stream"]
CMD ["worker"]
