# From the project's root:
#
#   docker build -f configs/Dockerfile -t fkrelay .
#   docker run -v fkrelay:/var/lib/fkrelay -e FKRELAY_SOURCE_URL -e FKRELAY_SOURCE_PASSWORD fkrelay run --kafka BROKERS

FROM rust:1-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends libssl-dev zlib1g-dev libcurl4-openssl-dev
WORKDIR /fkrelay
COPY Cargo.toml Cargo.lock ./
COPY src src
# Cargo wants every member of the workspace.
COPY integration/fuzz integration/fuzz
ARG FEATURES=""
RUN cargo build --release --locked --bin fkrelay --features "$FEATURES"

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates libssl3 zlib1g \
    && rm -r /var/lib/apt/lists \
    && useradd --uid 10001 fkrelay \
    && install -d -o fkrelay -m 700 /var/lib/fkrelay
COPY --from=build /fkrelay/target/release/fkrelay /usr/local/bin/
USER 10001
# A folder inside the volume, because fkrelay must own its data directory.
ENV FKRELAY_DATA_DIR=/var/lib/fkrelay/data
ENTRYPOINT ["fkrelay"]
