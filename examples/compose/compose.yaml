# Caddy with the guards, in front of an app that has no login. See docs/install.md.
services:
  caddy:
    build: ../..
    restart: unless-stopped
    ports:
      - "80:80"
      - "443:443"
      - "443:443/udp"
    environment:
      SITE: ${SITE:-localhost}
      PASSWORD_HASH: ${PASSWORD_HASH:?set it to the output of caddy hash-password}
    volumes:
      - ./conf:/etc/caddy:ro
      # Enrolments, their key and the certificates. `docker compose down --volumes` deletes them.
      - caddy_data:/data
      - caddy_config:/config

  # It publishes no port, so the only way in is through Caddy.
  app:
    image: nginx:alpine
    restart: unless-stopped

volumes:
  caddy_data:
  caddy_config:
