# Both stages use one Debian release, because the program links glibc, OpenSSL and zlib dynamically.
ARG DEBIAN_RELEASE=bookworm
ARG BUILD_BASE=rust:1.95-slim-${DEBIAN_RELEASE}
ARG RUNTIME_BASE=debian:${DEBIAN_RELEASE}-slim

FROM ${BUILD_BASE} AS build
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ libssl-dev make pkg-config zlib1g-dev \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /src
COPY . .
# The touch: Cargo goes by times, and the cache may hold a later build of other sources.
RUN --mount=type=cache,target=/usr/local/cargo/registry,sharing=locked \
    --mount=type=cache,target=/src/target,sharing=locked \
    touch src/lib.rs src/main.rs \
    && cargo build --release --locked --bin rowcast \
    && cp target/release/rowcast /rowcast

FROM ${RUNTIME_BASE}
# ca-certificates brings OpenSSL; zlib is in the base image.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 65532 rowcast \
    && useradd --uid 65532 --gid 65532 --no-create-home --no-log-init --shell /usr/sbin/nologin rowcast
COPY --from=build /rowcast /usr/local/bin/rowcast
LABEL org.opencontainers.image.title="Rowcast" \
      org.opencontainers.image.description="Streams MySQL and MariaDB row changes to Kafka as Avro or JSON"
# Numeric, so that Kubernetes can verify runAsNonRoot.
USER 65532:65532
EXPOSE 9090
ENTRYPOINT ["rowcast"]
CMD ["--help"]
