# What the gate's image is built on: cbfgate's dependencies and its locked toolchain.
# `cbfgate image --tools` assembles the context.

FROM debian:bookworm-slim
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
      ca-certificates g++ git make python3-dev python3-venv \
 && rm -rf /var/lib/apt/lists/*
ENV PATH=/opt/cbfgate/bin:$PATH CBFGATE_CACHE=/opt/cbfgate-cache
COPY cbfgate /opt/cbfgate-source
RUN python3 -m venv /opt/cbfgate \
 && pip install --no-cache-dir /opt/cbfgate-source \
 && mv /opt/cbfgate-source/version /opt/cbfgate-version \
 && rm -rf /opt/cbfgate-source

# The engine holds a step's files twice while it stores them, so each toolchain has its own step.
RUN cbfgate toolchain compiler \
 && rm -rf $CBFGATE_CACHE/downloads /root/.cache \
 && mkdir $CBFGATE_CACHE/ccache
# Once the stepper is compiled, nothing else is ever compiled against Gazebo.
RUN gazebo=$(cbfgate toolchain gazebo) \
 && cd "$gazebo" \
 && rm -rf $CBFGATE_CACHE/downloads include ./*-conda-linux-gnu libexec/gcc lib/gcc lib/*.a \
      lib/libclang* share/doc share/man
