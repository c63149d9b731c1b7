# Both stages use one Debian release, because the program links glibc, OpenSSL and zlib dynamically.
ARG DEBIAN_RELEASE=bookworm

FROM rust:1.95-slim-${DEBIAN_RELEASE} AS build
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ libssl-dev make pkg-config zlib1g-dev \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry,sharing=locked \
    --mount=type=cache,target=/src/target,sharing=locked \
    cargo build --release --locked --bin rowcast \
    && cp target/release/rowcast /rowcast

FROM debian:${DEBIAN_RELEASE}-slim
# ca-certificates brings OpenSSL; zlib is in the base image.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 65532 rowcast \
    && useradd --uid 65532 --gid 65532 --no-create-home --no-log-init --shell /usr/sbin/nologin rowcast
COPY --from=build /rowcast /usr/local/bin/rowcast
LABEL org.opencontainers.image.title="Rowcast" \
      org.opencontainers.image.description="Streams MySQL and MariaDB row changes to Kafka as Avro"
# Numeric, so that Kubernetes can verify runAsNonRoot.
USER 65532:65532
EXPOSE 9090
ENTRYPOINT ["rowcast"]
CMD ["--help"]
