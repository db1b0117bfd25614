# As written by: authelia storage user totp export

totp_configurations:
    - created_at: 2025-03-14T09:26:53Z
      last_used_at: 2026-02-01T08:00:00Z
      username: alice
      issuer: example.com
      algorithm: SHA1
      digits: 6
      period: 30
      secret: R0VaREdOQlZHWTNUUU9KUUdFWkRHTkJWR1kzVFFPSlE=
    - created_at: 2025-11-02T17:45:10Z
      last_used_at: null
      username: José
      issuer: example.com
      algorithm: SHA256
      digits: 8
      period: 60
      secret: TVpYVzZZVEJPSlJHQzZUUk9WMlhRMzNTTVU=
