# Runs the demo on any system that has Podman or Docker. See docs/install.md.
FROM debian:12-slim
WORKDIR /backstop
COPY . .
RUN scripts/setup && rm -rf /var/lib/apt/lists/* /root/.cache
ENV PATH=/backstop/.venv/bin:$PATH
ENTRYPOINT ["backstop"]
CMD ["demo"]
