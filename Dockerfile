FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /out

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates libssl3 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --uid 10001 purgeline \
    && install -d -o purgeline -m 700 /etc/purgeline/purgeline-state
COPY --from=build /out/bin/purgeline /usr/local/bin/
USER 10001
# Mount the pipeline as /etc/purgeline/pipeline.toml. By default its state is beside it.
WORKDIR /etc/purgeline
VOLUME /etc/purgeline/purgeline-state
EXPOSE 7411
ENTRYPOINT ["purgeline"]
CMD ["run", "pipeline.toml"]
