# From the repository's root: docker build --file deploy/Dockerfile --tag gridmon:local .
# One image serves the daemon, the Dask scheduler and its workers, whose versions must agree.
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY LICENSE README.md constraints.txt pyproject.toml ./
COPY monitor monitor
COPY simulators simulators
RUN python -m venv /opt/gridmon && /opt/gridmon/bin/pip install --no-cache-dir '.[dask]' -c constraints.txt

FROM python:3.11-slim-bookworm
COPY --from=build /opt/gridmon /opt/gridmon
RUN useradd --uid 10001 --user-group --create-home --home-dir /var/lib/gridmon gridmon
ENV PATH=/opt/gridmon/bin:$PATH OPENBLAS_NUM_THREADS=1
# By number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /var/lib/gridmon
EXPOSE 9464
ENTRYPOINT ["gridmon"]
CMD ["run", "/etc/gridmon/gridmon.toml"]
