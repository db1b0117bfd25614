# The official Caddy image with this plugin built in. Its paths, ports and command stay as they are.
# Mount a volume at /data: without one, a new container has lost every enrolment.

FROM golang:1.26-alpine AS builder
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN go build -ldflags=-s -o /caddy ./cmd/caddy

FROM caddy:2
COPY --from=builder /caddy /usr/bin/caddy
