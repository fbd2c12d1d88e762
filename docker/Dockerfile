# The gate's image: the tools, this very cbfgate, and a SITL build of the firmware under test.
# `cbfgate image` assembles the context: cbfgate/, and firmware/ as it is to be compiled.
# ci/action.sh stores what this file adds, and reads its ENV, USER and CMD lines.

# The image of tools.Dockerfile, and an earlier gate whose compiler cache is carried over.
ARG TOOLS_IMAGE
ARG CACHE_IMAGE=${TOOLS_IMAGE}

FROM ${TOOLS_IMAGE} AS harness
ENV PATH=/opt/cbfgate/bin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
ENV CBFGATE_CACHE=/opt/cbfgate-cache
COPY cbfgate /opt/cbfgate-source
RUN if ! cmp -s /opt/cbfgate-source/version /opt/cbfgate-version; then \
      pip install --no-cache-dir --no-deps --force-reinstall /opt/cbfgate-source; \
    fi \
 && mv /opt/cbfgate-source/version /opt/cbfgate-version \
 && rm -rf /opt/cbfgate-source

FROM ${CACHE_IMAGE} AS previous

FROM harness AS firmware
COPY --from=previous /opt/cbfgate-cache/ccache /opt/cbfgate-cache/ccache
COPY firmware /firmware
RUN built=$(cbfgate build --staged /firmware) \
 && mv "$built" /opt/px4-build \
 && rm -rf $CBFGATE_CACHE/work

FROM harness AS gate
COPY --from=firmware /opt/cbfgate-cache/ccache /opt/cbfgate-cache/ccache
COPY --from=firmware /opt/px4-build /opt/px4-build
ENV CBFGATE_PX4=/opt/px4-build HOME=/tmp
USER 1000:1000
RUN cbfgate doctor --rig gazebo
CMD ["cbfgate", "run", "--rig", "gazebo", "--out", "/tmp/results"]
