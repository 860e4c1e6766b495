# The image of every bcnmesh process. A base needs python3, 3.11 or later, with venv.
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS build
RUN python3 -m venv /opt/bcnmesh
# If there is a folder wheels/, pip uses it and no index. COPY needs one source that exists.
COPY Dockerfile wheel[s] /wheels/
COPY . /source
# Half of the files are never imported, and are left uncompiled.
RUN if ls /wheels/*.whl >/dev/null 2>&1; then export PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels; fi \
    && /opt/bcnmesh/bin/pip install --no-cache-dir --disable-pip-version-check --no-compile \
        /source \
    && /opt/bcnmesh/bin/pip uninstall --yes --quiet pip setuptools \
    && { /opt/bcnmesh/bin/python -m compileall -q -x '/(tests|lexers|f2py|distutils)/' \
        /opt/bcnmesh/lib || true; } \
    && chmod -R a+rX /opt/bcnmesh

FROM ${BASE_IMAGE}
# A new volume takes its owner from the folder on which it is mounted.
RUN mkdir /runs && chown 10001:10001 /runs
ENV PATH=/opt/bcnmesh/bin:$PATH BCNMESH_HEALTH_FILE=/tmp/health
USER 10001:10001
WORKDIR /runs
# A daemon touches the file from its event loop, so one that hangs fails too.
HEALTHCHECK --interval=5s --start-period=60s \
    CMD test $(($(date +%s) - $(stat -c %Y "$BCNMESH_HEALTH_FILE" || echo 0))) -lt 30
ENTRYPOINT ["bcnmesh"]
# Last, so that the steps above stay cached when the code changes.
COPY --from=build /opt/bcnmesh /opt/bcnmesh
