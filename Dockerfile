# The runtime image needs a glibc no older than the builder's, libgcc, and nothing else.
ARG BUILDER_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILDER_IMAGE} AS build
ARG PROFILE=release
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --profile "${PROFILE}" --root /out && mkdir /out/cache

FROM ${RUNTIME_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/bin/tenure /usr/local/bin/
COPY --from=build --chown=65532:65532 /out/cache /var/cache/tenure
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
ENV TENURE_LISTEN=0.0.0.0:8080 TENURE_CACHE_DIR=/var/cache/tenure
VOLUME /var/cache/tenure
EXPOSE 8080 9180
HEALTHCHECK --interval=10s --timeout=3s --start-period=30s CMD ["/usr/local/bin/tenure", "health"]
ENTRYPOINT ["/usr/local/bin/tenure"]
CMD ["serve"]
