# The official Caddy image with this plugin built in. Its paths, ports and command stay as they are.
# Mount a volume at /data: without one, a new container has lost every enrolment.

FROM caddy:2.11-builder AS builder
COPY . /src
# Add a --with for each other plugin that you use.
RUN xcaddy build --output /usr/bin/caddy --with github.com/caddyauthguard/caddy-authguard=/src

FROM caddy:2.11
COPY --from=builder /usr/bin/caddy /usr/bin/caddy
