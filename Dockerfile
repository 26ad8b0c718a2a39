ARG BUILD_IMAGE=rust:1-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
ARG CARGO_FLAGS=--release
WORKDIR /src
COPY . .
RUN cargo build --locked --workspace ${CARGO_FLAGS} \
    && mkdir /out \
    && cp target/*/cokg target/*/cokg-server target/*/cokg-agent /out

FROM ${RUNTIME_IMAGE}
COPY --from=build /out /usr/local/bin
COPY examples/compose /demo
RUN mkdir -m 700 /state && chown 10001:10001 /state
USER 10001:10001
WORKDIR /state
EXPOSE 7700
CMD ["cokg", "demo", "--no-page"]
