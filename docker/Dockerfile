# The gate's image: Gazebo Harmonic, cbfgate, and a SITL build of the firmware under test.
# `cbfgate image` assembles the context: cbfgate/, firmware/ and firmware.json.

# An earlier image, whose compiler cache is carried over. The default has an empty one.
ARG CACHE_IMAGE=harness

# 22.04 is the newest Ubuntu that PX4 v1.15 supports.
FROM ubuntu:22.04 AS gazebo
ARG DEBIAN_FRONTEND=noninteractive
RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates curl \
 && curl -fsSL https://packages.osrfoundation.org/gazebo.gpg -o /usr/share/keyrings/osrf.gpg \
 && echo "deb [signed-by=/usr/share/keyrings/osrf.gpg] https://packages.osrfoundation.org/gazebo/ubuntu-stable jammy main" \
      > /etc/apt/sources.list.d/gazebo.list \
 && apt-get update \
 && apt-get install -y --no-install-recommends \
      gz-harmonic python3-gz-transport13 python3-gz-msgs10 libegl1 libegl-mesa0 libgl1-mesa-dri \
      build-essential ccache cmake git ninja-build python3-dev python3-venv \
 && rm -rf /var/lib/apt/lists/*

FROM gazebo AS harness
# PX4's code generators. empy 4 cannot run the templates of v1.15.
RUN python3 -m venv /opt/px4-tools \
 && /opt/px4-tools/bin/pip install --no-cache-dir "empy>=3.3,<4" future jinja2 jsonschema kconfiglib \
      lxml numpy packaging pyros-genmsg pyyaml "setuptools<80" six toml
COPY cbfgate /opt/cbfgate-source
RUN python3 -m venv /opt/cbfgate \
 && /opt/cbfgate/bin/pip install --no-cache-dir /opt/cbfgate-source \
 && mkdir /ccache
ENV PATH=/opt/cbfgate/bin:$PATH

FROM ${CACHE_IMAGE} AS previous

FROM harness AS firmware
ARG PX4_REPO=https://github.com/ntnu-arl/PX4-Autopilot.git
ARG PX4_REF=338fb51f60f0c9952b65415fb0b5033047ba2ca1
ARG FILTER=
COPY firmware /firmware
COPY firmware.json /firmware.json
RUN sh /opt/cbfgate-source/docker/prepare-source.sh /firmware /firmware.json
COPY --from=previous /ccache /ccache
RUN PATH=/opt/px4-tools/bin:$PATH CCACHE_DIR=/ccache \
    sh /opt/cbfgate-source/docker/build-firmware.sh /firmware /firmware.json /opt/px4-build

FROM harness AS gate
COPY --from=firmware /ccache /ccache
COPY --from=firmware /opt/px4-build /opt/px4-build
ENV CBFGATE_PX4=/opt/px4-build HOME=/tmp
USER 1000:1000
RUN cbfgate doctor --rig gazebo
CMD ["cbfgate", "run", "--rig", "gazebo", "--out", "/tmp/results"]
