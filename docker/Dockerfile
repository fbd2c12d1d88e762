# The gate's image: cbfgate, its toolchain, and a SITL build of the firmware under test.
# `cbfgate image` assembles the context: cbfgate/, and firmware/ as it is to be compiled.

# An earlier image, whose compiler cache is carried over. The default has an empty one.
ARG CACHE_IMAGE=harness

FROM debian:bookworm-slim AS harness
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
      ca-certificates g++ git make python3-dev python3-venv \
 && rm -rf /var/lib/apt/lists/*
ENV PATH=/opt/cbfgate/bin:$PATH CBFGATE_CACHE=/opt/cbfgate-cache
COPY cbfgate /opt/cbfgate-source
RUN python3 -m venv /opt/cbfgate \
 && pip install --no-cache-dir /opt/cbfgate-source \
 && cbfgate toolchain \
 && rm -rf /opt/cbfgate-source $CBFGATE_CACHE/downloads \
 && mkdir $CBFGATE_CACHE/ccache

FROM ${CACHE_IMAGE} AS previous

FROM harness AS firmware
COPY --from=previous /opt/cbfgate-cache/ccache /opt/cbfgate-cache/ccache
COPY firmware /firmware
RUN built=$(cbfgate build --staged /firmware) && mv "$built" /opt/px4-build

FROM harness AS gate
COPY --from=firmware /opt/cbfgate-cache/ccache /opt/cbfgate-cache/ccache
COPY --from=firmware /opt/px4-build /opt/px4-build
ENV CBFGATE_PX4=/opt/px4-build HOME=/tmp
USER 1000:1000
RUN cbfgate doctor --rig gazebo
CMD ["cbfgate", "run", "--rig", "gazebo", "--out", "/tmp/results"]
