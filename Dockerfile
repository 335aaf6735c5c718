# docker build -t streamcut:0.2.0 .
# docker build -t streamcut-demo:0.2.0 --target demo .
# scripts/local-images builds the last two stages alone, from binaries that are already built.
ARG FILES=build
ARG DEMO_FILES=build-demo

FROM docker.io/library/rust:1.95-bookworm AS source
WORKDIR /src
COPY . .

FROM source AS build
RUN cargo build --release --locked -p streamcut && scripts/image-files target/release/streamcut /image

FROM source AS build-demo
RUN cargo build --release --locked -p streamcut-eval && scripts/image-files target/release/streamcut-eval /image

FROM scratch AS prebuilt
COPY image /image

FROM ${DEMO_FILES} AS demo-files
FROM ${FILES} AS files

FROM scratch AS demo
COPY --from=demo-files /image /
ENV PATH=/usr/local/bin
USER 65532:65532
ENTRYPOINT ["streamcut-eval"]

FROM scratch AS streamcut
COPY --from=files /image /
ENV PATH=/usr/local/bin STREAMCUT_CONFIG=/etc/streamcut/streamcut.toml
USER 65532:65532
EXPOSE 9001 9002 9003 9004
ENTRYPOINT ["streamcut"]
CMD ["serve"]
